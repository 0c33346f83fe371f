// The Kalman filter on a tape. `statespace/kalman.py` and `statespace/spans.py` explain the method, and are the
// reference for its results and verdicts.
//
// Means and data are rows here, so most formulas are the transposes of theirs.
#pragma once

#include "tape.h"

namespace qbjax::kalman {

using tape::Node;
using tape::Tape;
using tape::View;

constexpr double kSingular = 1e-11, kRounding = 1e-3, kSettled = 1e-14, kLogTwoPi = 1.8378770664093453;
constexpr int kDoublingsToSettle = 24, kMostSquarings = 50;

enum Operand { kScale, kLag, kNoise, kVariance, kMean, kConstant, kData, kOperands };

struct Sizes {
  Index states, series, shocks, periods, presample;
  Index start, stop;  // of the complete periods that are joined in spans
  bool stationary;    // whether to find the first period's variance and the scale, and not to read them
};

template <class T>
class Filter {
 public:
  Filter(Tape<T>& tape, const Sizes& sizes) : tape_(tape), sizes_(sizes), n_(sizes.states), p_(sizes.series) {
    const Index k = sizes.shocks;
    transition_t_ = tape.input(n_, n_, {kLag, 0, 1, n_});
    loading_ = tape.input(p_, n_, {kLag, n_ * n_, n_, 1});
    loading_t_ = tape.input(n_, p_, {kLag, n_ * n_, 1, n_});
    impact_t_ = tape.input(k, n_, {kNoise, 0, 1, k});
    direct_t_ = tape.input(k, p_, {kNoise, n_ * k, 1, k});
    shared_noise_ = tape.product(direct_t_.t(), impact_t_);
    series_noise_ = tape.product(direct_t_.t(), direct_t_);
    identity_ = tape.zeros(n_, n_);
    for (Index i = 0; i < n_; ++i) tape.value(identity_)(i, i) = splat<T>(1);
    scale_ = tape.zeros(1, p_);
    for (Index i = 0; i < p_; ++i) tape.value(scale_)(0, i) = tape.operand(kScale)[i];
  }

  // Add each period's log density to a result of its own, or all to one. The mask is false if all are undefined.
  Mask<T> run(bool by_period) {
    const Node ones = tape_.zeros(1, sizes_.periods);
    for (Index t = 0; t < sizes_.periods; ++t) tape_.value(ones)(0, t) = splat<T>(1);
    const Node data = tape_.input(sizes_.periods, p_, {kData, 0, p_, 1});
    data_ = tape_.product(ones.t(), tape_.input(1, p_, {kConstant, 0, 0, 1}), data, -1);
    if (sizes_.stationary) variance_ = stationary_variance();
    if (sizes_.start == sizes_.stop) {
      one_by_one(0, sizes_.periods, by_period);
    } else {
      one_by_one(0, sizes_.start, false);
      if (any(regular_)) join_spans();
      one_by_one(sizes_.stop, sizes_.periods, false);
    }
    return regular_;
  }

  // Report the states' variance given a long sample.
  void settle() {
    variance_ = tape_.input(n_, n_, {kVariance, 0, n_, 1});
    Span span = one_period(next_gain({}));
    const Index mark = tape_.mark();
    // Once the carry has vanished, two more doublings remove its derivatives too.
    for (int level = 0, idle = 0; level < kDoublingsToSettle && idle < 2; ++level) {
      idle += all(size_of(span.carry_t) < 1e-200);
      span = doubled(span, join(span));
      tape_.keep_only(mark, {&span.carry_t, &span.growth, &span.information});
    }
    tape_.report(0, 1, tape_.sum(variance_, span.growth));
  }

 private:
  struct Gain {
    Node precision, log_size, gain_t, carry_t, variance;
    Node errors, covariance;  // the variance of the forecast errors, and their covariance with the states
  };

  struct Span {
    Node carry_t, growth, information;
  };

  // One for each span.
  struct Rows {
    Node slopes, shifts;
    Rows every_other(Index first, Index count) const {
      return {slopes.slice(first, count, 2), shifts.slice(first, count, 2)};
    }
  };

  struct Link {
    Node damping, log_size;  // (I + E J)^-1
  };

  struct Join {
    Link link;
    Node excess, damped;  // (I + E J)^-1 times E and L
  };

  T size_of(const Node& a) const { return dot(tape_.value(a), tape_.value(a)); }

  // A draw that fails goes on with an inverse of zero, whose derivatives are zero too.
  void insist(Mask<T> regular, const Node& inverse) {
    zero_where(!regular, tape_.value(inverse));
    regular_ &= regular;
  }

  // It means nothing if the states are not stationary, which is for the caller to know.
  Node stationary_variance() {
    const Index mark = tape_.mark();
    Node variance = tape_.product(impact_t_.t(), impact_t_), power = transition_t_;
    for (int step = 0; step < kMostSquarings; ++step) {
      variance = tape_.product(power.t(), tape_.product(variance, power), variance);
      // A power's derivatives need not vanish with it, so the last one counts though it is negligible.
      const T size = size_of(power);
      const Mask<T> unfinished = (size > 1e-11) & (size < kInfinity);
      if (!any(unfinished)) break;
      power = tape_.product(power, power);
      zero_where(!unfinished, tape_.value(power));
      tape_.keep_only(mark, {&variance, &power});
    }
    return variance;
  }

  Gain gain_of(const Node& errors, const Node& covariance, const Node& seen) {
    const auto [precision, log_size] = tape_.inverse(errors, true, seen);
    Mask<T> regular = T{} == T{};
    for (Index i = 0; i < p_; ++i) {
      const T own = tape_.value(precision)(i, i), counts = seen ? tape_.value(seen)(0, i) : splat<T>(1);
      regular &= (counts == 0) | ((own > 0) & (own * tape_.value(scale_)(0, i) < 1 / kSingular));
    }
    insist(regular, precision);
    return {precision, log_size, tape_.product(precision, covariance), {}, {}, errors, covariance};
  }

  Gain first_gain(const Node& seen) {
    const Index m = n_ + p_;
    const Node errors = tape_.input(p_, p_, {kVariance, n_ * m + n_, m, 1});
    Gain gain = gain_of(errors, tape_.input(p_, n_, {kVariance, n_, 1, m}), seen);
    const Node below = tape_.input(p_, n_, {kVariance, n_ * m, m, 1});
    gain.variance = tape_.symmetric_product(gain.gain_t.t(), below, tape_.input(n_, n_, {kVariance, 0, m, 1}), -1);
    return gain;
  }

  // The variance is in Joseph's form.
  Gain next_gain(const Node& seen, bool sets_scale = false) {
    const Node loaded = tape_.product(loading_, variance_);
    const Node errors = tape_.product(loaded, loading_t_, series_noise_);
    for (Index i = 0; sets_scale && i < p_; ++i) tape_.value(scale_)(0, i) = tape_.value(errors)(i, i);
    Gain gain = gain_of(errors, tape_.product(loaded, transition_t_, shared_noise_), seen);
    gain.carry_t = tape_.product(loading_t_, gain.gain_t, transition_t_, -1);
    const Node missed = tape_.product(direct_t_, gain.gain_t, impact_t_, -1);
    const Node added = tape_.product(missed.t(), missed);
    gain.variance = tape_.symmetric_product(gain.carry_t.t(), tape_.product(variance_, gain.carry_t), added);
    return gain;
  }

  // The change of each covariance is held against its two standard deviations before the update.
  bool has_settled(const Gain& now, const Gain& old) {
    const View<T> errors = tape_.value(now.errors), old_errors = tape_.value(old.errors);
    const View<T> states = tape_.value(now.variance), old_states = tape_.value(old.variance);
    const auto is_small = [](T change, T a, T b) { return all(change * change <= kSettled * kSettled * abs(a * b)); };
    for (Index i = 0; i < p_; ++i) {
      for (Index j = 0; j <= i; ++j) {
        if (!is_small(errors(i, j) - old_errors(i, j), errors(i, i), errors(j, j))) return false;
      }
    }
    const View<T> sizes = tape_.value(state_sizes_), gain = tape_.value(now.gain_t),
                  shared = tape_.value(now.covariance);
    for (Index i = 0; i < n_; ++i) {
      sizes(0, i) = states(i, i);
      for (Index k = 0; k < p_; ++k) sizes(0, i) += gain(k, i) * shared(k, i);
      for (Index j = 0; j <= i; ++j) {
        if (!is_small(states(i, j) - old_states(i, j), sizes(0, i), sizes(0, j))) return false;
      }
    }
    return true;
  }

  // The series that are seen in period t, as a row of ones and zeros. There is none if all are.
  Node seen_in(Index t, T& count) {
    const T* values = tape_.operand(kData) + t * p_;
    count = T{};
    for (Index i = 0; i < p_; ++i) count += values[i] == values[i] ? splat<T>(1) : T{};
    if (all(count == static_cast<double>(p_))) return {};
    const Node seen = tape_.zeros(1, p_);
    for (Index i = 0; i < p_; ++i) tape_.value(seen)(0, i) = values[i] == values[i] ? splat<T>(1) : T{};
    return seen;
  }

  bool has_the_gaps_of_the_last(Index t) const {
    const T *now = tape_.operand(kData) + t * p_, *old = now - p_;
    for (Index i = 0; i < p_; ++i)
      if (any((now[i] == now[i]) != (old[i] == old[i]))) return false;
    return true;
  }

  void one_by_one(Index begin, Index end, bool by_period) {
    state_sizes_ = tape_.zeros(1, n_);
    const Index mark = tape_.mark();
    // Lanes could only settle together, and a draw's result would then depend on its neighbours.
    const bool may_settle = kLanes<T> == 1 && end - begin > 4 * n_;
    Gain gain;
    Node seen;
    T count{};
    for (Index t = begin, calm = 0; t < end && any(regular_); ++t) {
      const bool same = t > begin && has_the_gaps_of_the_last(t);
      if (!same) seen = seen_in(t, count), calm = 0;
      // Derivatives can still be moving when the values stand still, for as many periods as there are states.
      if (calm <= n_ + 1) {
        const Gain renewed = t == 0 && !sizes_.stationary ? first_gain(seen) : next_gain(seen, t == 0);
        calm = same && may_settle && has_settled(renewed, gain) ? calm + 1 : 0;
        gain = renewed, variance_ = gain.variance;
      }

      const Node row = data_.slice(t, 1);
      Node error = t == 0 ? tape_.sum(row, tape_.input(1, p_, {kMean, n_, 0, 1}), -1)
                          : tape_.product(mean_, loading_t_, row, -1);
      if (seen) error = tape_.selection(error, seen);
      const Node expected = t == 0 ? tape_.input(1, n_, {kMean, 0, 0, 1}) : tape_.product(mean_, transition_t_);
      mean_ = tape_.product(error, gain.gain_t, expected);
      if (t >= sizes_.presample) {
        const Index k = by_period ? t - sizes_.presample : 0;
        const T squares = tape_.score(k, -0.5, tape_.product(error, gain.precision), error);
        tape_.report(k, -0.5, gain.log_size);
        tape_.result(k) = squares > -kRounding ? tape_.result(k) - count * (kLogTwoPi / 2) : splat<T>(-kInfinity);
      }
      tape_.keep_only(mark, {&mean_, &variance_, &seen, &gain.precision, &gain.log_size, &gain.gain_t, &gain.variance,
                             &gain.errors});
    }
  }

  Span one_period(const Gain& gain) {
    const Node information = tape_.product(loading_t_, tape_.product(gain.precision, loading_));
    return {gain.carry_t, tape_.sum(gain.variance, variance_, -1), information};
  }

  Link link_of(const Node& excess, const Node& information) {
    const auto [damping, log_size] = tape_.inverse(tape_.product(excess, information, identity_));
    T total{};
    for (Index i = 0; i < n_; ++i) total += tape_.value(damping)(i, i);
    if (n_) insist((total > 0) & (total < 1 / kSingular), damping);
    return {damping, log_size};
  }

  Join join(const Span& span) {
    const Link link = link_of(span.growth, span.information);
    return {link, tape_.product(link.damping, span.growth), tape_.product(link.damping, span.carry_t.t())};
  }

  Span doubled(const Span& span, const Join& join) {
    const auto& [carry_t, growth, information] = span;
    return {tape_.product(join.damped.t(), carry_t),
            tape_.symmetric_product(carry_t.t(), tape_.product(join.excess, carry_t), growth),
            tape_.symmetric_product(carry_t, tape_.product(information, join.damped), information)};
  }

  void join_spans() {
    Index count = sizes_.stop - sizes_.start;
    const Gain gain = next_gain({});
    Span span = one_period(gain);
    const Node values = data_.slice(sizes_.start, count), weighted = tape_.product(values, gain.precision);
    count_squares(1, values, weighted);
    tape_.report(0, -0.5 * count, gain.log_size);
    tape_.result(0) -= count * p_ * kLogTwoPi / 2;

    const Index mark = tape_.mark();
    bool in_series = 2 * p_ <= n_ && count > 4 * n_;
    const Index known = in_series ? count % 2 : count;
    Rows rows{tape_.product(weighted.slice(0, known), loading_), tape_.product(values.slice(0, known), gain.gain_t)};
    for (Node excess;; count /= 2, in_series = false) {
      // Taking in three spans costs less than doubling them.
      const Index single = count <= 3 ? count : count % 2, pairs = (count - single) / 2;
      for (Index k = 0; k < single; ++k) {
        const bool is_end = !pairs && k + 1 == single && sizes_.stop == sizes_.periods;
        consume(span, rows.every_other(k, 1), is_end, excess);
      }
      if (!pairs) {
        if (sizes_.stop < sizes_.periods) variance_ = tape_.sum(variance_, excess);
        break;
      }
      const Join joined = join(span);
      tape_.report(0, -0.5 * pairs, joined.link.log_size);
      const Rows parts = in_series ? Rows{weighted, values} : rows;
      const Rows early = parts.every_other(single, pairs), late = parts.every_other(single + 1, pairs);
      rows = in_series ? pair_periods(gain, joined, early, late) : pair_spans(span, joined, early, late);
      span = doubled(span, joined);
      tape_.keep_only(mark,
                      {&span.carry_t, &span.growth, &span.information, &rows.slopes, &rows.shifts, &excess, &mean_});
    }
    regular_ &= squares_ > -kRounding;
  }

  void count_squares(double sign, const Node& a, const Node& b) { squares_ += sign * tape_.score(0, -sign / 2, a, b); }

  Rows pair_spans(const Span& span, const Join& join, const Rows& early, const Rows& late) {
    const Node gaps = tape_.product(early.shifts, span.information, late.slopes, -1);
    const Node moved = tape_.product(gaps, join.excess.t(), early.shifts);
    count_squares(-1, late.slopes, early.shifts);
    count_squares(-1, gaps, moved);
    return {tape_.product(gaps, join.damped, early.slopes), tape_.product(moved, span.carry_t, late.shifts)};
  }

  // The same for single periods, whose slopes are given before the loading and whose shifts before the gain. With few
  // series that spares most of the work on half of all the pairs.
  Rows pair_periods(const Gain& gain, const Join& join, const Rows& early, const Rows& late) {
    const Node response = tape_.product(loading_, join.excess.t());
    const Node forecasts = tape_.product(early.shifts, tape_.product(gain.gain_t, loading_t_));
    const Node gaps = tape_.product(forecasts, gain.precision, late.slopes, -1);
    count_squares(-1, late.slopes, forecasts);
    count_squares(-1, gaps, tape_.product(gaps, tape_.product(response, loading_t_), forecasts));
    Node shifts = tape_.product(late.shifts, gain.gain_t);
    shifts = tape_.product(early.shifts, tape_.product(gain.gain_t, gain.carry_t), shifts);
    return {tape_.product(gaps, tape_.product(loading_, join.damped), tape_.product(early.slopes, loading_)),
            tape_.product(gaps, tape_.product(response, gain.carry_t), shifts)};
  }

  // Carry the mean, and the variance's `excess` over that at which the gain was frozen, across one span.
  void consume(const Span& span, const Rows& own, bool is_end, Node& excess) {
    const Node gap = tape_.product(mean_, span.information, own.slopes, -1);
    Node moved = mean_, following = span.growth;
    if (excess) {
      const Link link = link_of(excess, span.information);
      tape_.report(0, -0.5, link.log_size);
      const Node damped = tape_.product(link.damping, excess);
      moved = tape_.product(gap, damped.t(), mean_);
      if (!is_end)
        following = tape_.symmetric_product(span.carry_t.t(), tape_.product(damped, span.carry_t), following);
    }
    count_squares(-1, own.slopes, mean_);
    count_squares(-1, gap, moved);
    mean_ = tape_.product(moved, span.carry_t, own.shifts), excess = following;
  }

  Tape<T>& tape_;
  const Sizes sizes_;
  const Index n_, p_;
  Node transition_t_, loading_, loading_t_, impact_t_, direct_t_, shared_noise_, series_noise_, identity_;
  Node scale_, data_, state_sizes_;
  Mask<T> regular_ = T{} == T{};
  T squares_{};           // of the errors in the spans
  Node mean_, variance_;  // of the states, given the periods so far
};

}  // namespace qbjax::kalman
