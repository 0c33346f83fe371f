#include "reduced_form.h"

namespace qbjax {
namespace {

constexpr double kStableBelow = 1 + 1e-6;

template <class T>
T inverse_size(T size) {
  return 1 / ((size > 0) & (size < kInfinity) ? size : splat<T>(1));
}

}  // namespace

Partition::Partition(const Call& call, const Sparsity& sparsity, Workspace& space)
    : pairs(call.integers("exogenous")),
      exogenous(pairs.size / 2),
      endogenous(sparsity.size - exogenous),
      is_exogenous(space.array<bool>(sparsity.size)),
      place(space.array<Index>(sparsity.size)),
      column(space.array<Index>(sparsity.size)),
      row(space.array<Index>(sparsity.size)) {
  const Index size = sparsity.size, states_end = sparsity.first_state + sparsity.states;
  for (Index k = 0; k < exogenous; ++k) {
    const Index i = pairs[2 * k], v = pairs[2 * k + 1];
    require(0 <= i && i < size && 0 <= v && v < size && !row[i] && !is_exogenous[v], "An exogenous pair is invalid.");
    row[i] = -1, is_exogenous[v] = true, place[v] = k;
    if (sparsity.first_state <= v && v < states_end) column[v] = exogenous_states++;
    for (const Entry* entry = sparsity.entries + sparsity.starts[i]; entry < sparsity.end() && entry->equation == i;
         ++entry)
      require(entry->period == Period::kShock || (entry->period != Period::kLead && is_exogenous[entry->variable]),
              "An exogenous variable depends on an endogenous one.");
  }
  for (Index i = 0, count = 0; i < size; ++i)
    if (!row[i]) row[i] = count++;
  for (Index v = 0, count = 0; v < size; ++v) {
    if (is_exogenous[v]) continue;
    place[v] = count++;
    statics += v < sparsity.first_state;
    forward += v >= sparsity.first_forward;

    if (sparsity.first_state <= v && v < states_end) column[v] = states++;
  }
  dynamic = endogenous - statics, inputs = exogenous_states + sparsity.shocks;
  list_expectations(call.integers("summed"), sparsity, space);
}

void Partition::list_expectations(Integers summed, const Sparsity& sparsity, Workspace& space) {
  const Index size = sparsity.size, count = sparsity.starts[size];
  terms = space.array<Term>(count), is_summed = space.array<bool>(size), expectation = space.array<Index>(count);
  for (Index k = 0; k < summed.size; ++k) {
    require(0 <= summed[k] && summed[k] < size, "A summed equation does not exist.");
    is_summed[summed[k]] = true;
  }
  Index* numbers = space.array<Index>(2 * size);  // from one, of the expectation of each variable and each equation
  for (Index k = 0; k < count; ++k) {
    const Entry& entry = sparsity.entries[k];
    if (entry.period != Period::kLead || is_exogenous[entry.variable]) continue;
    const bool in_sum = is_summed[entry.equation];
    Index& number = numbers[in_sum ? size + entry.equation : entry.variable];
    const bool is_new = !number;
    if (is_new) number = ++expectations;
    expectation[k] = number - 1;
    if (in_sum || is_new) terms[term_count++] = {number - 1, place[entry.variable] - statics, in_sum ? k : -1};
  }
  require(expectations <= dynamic, "The summed equations add to the expectations.");
}

template <class T>
ReducedForm<T>::ReducedForm(const Call& call, Workspace& space)
    : sparsity(call, space),
      parts(call, sparsity, space),
      exogenous_policy(space, parts.exogenous, parts.inputs),
      transition(space, parts.exogenous_states, parts.inputs),
      at_current_(padded<T>(parts.statics)),
      at_known_(at_current_ + padded<T>(parts.dynamic)),
      table_(space, parts.endogenous, at_known_ + known_width()),
      exogenous_ahead_(space, parts.exogenous, parts.inputs),
      sum_(space, 1, parts.states),
      output_(space, sparsity.size, sparsity.states + sparsity.shocks),
      values_(space.array<T>(sparsity.starts[sparsity.size])),
      scales_(space.array<T>(sparsity.size)),
      lag_scales_(space.array<T>(sparsity.states)),
      elimination_(space, parts.endogenous) {}

template <class T>
void ReducedForm<T>::load(const Draws<T>& draws) {
  equilibrate(draws);
  solve_exogenous();
  fill_table();
  elimination_.triangulate(table_, parts.statics);
  regular &= elimination_.smallest_pivot() > kSingularPivot;
}

// As `_equilibrate` in doubling.py.
template <class T>
void ReducedForm<T>::equilibrate(const Draws<T>& draws) {
  const Index size = sparsity.size, slots = sparsity.slots;
  const Entry* entries = sparsity.entries;
  T *values = values_, *scales = scales_;
  const double* given[kLanes<T>];
  for (int l = 0; l < kLanes<T>; ++l) given[l] = draws.operand(0, l);
  for (Index v = 0; v < size; ++v) scales[v] = T{};
  for (Index i = 0; i < size; ++i) {
    const Index first = sparsity.starts[i], end = sparsity.starts[i + 1];
    T most{};
    for (Index k = first; k < end; ++k) {
      T value{};
#pragma GCC unroll 8
      for (int l = 0; l < kLanes<T>; ++l) set_lane(value, l, given[l][i * slots + entries[k].slot]);
      values[k] = value;
      if (entries[k].period != Period::kShock) most = max(abs(value), most);
    }
    const T scale = inverse_size(most);
    for (Index k = first; k < end; ++k) {
      values[k] *= scale;
      if (entries[k].period != Period::kShock)
        scales[entries[k].variable] = max(abs(values[k]), scales[entries[k].variable]);
    }
  }
  for (Index v = 0; v < size; ++v) scales[v] = inverse_size(scales[v]);
  for (Index j = 0; j < sparsity.states; ++j) lag_scales_[j] = kStableBelow / scales[sparsity.first_state + j];
  constexpr double kByPeriod[] = {kStableBelow, 1, 1 / kStableBelow};
  Mask<T> all_finite = !Mask<T>{};
  for (Index k = 0, count = sparsity.starts[size]; k < count; ++k) {
    const Period period = entries[k].period;
    if (period != Period::kShock) values[k] *= scales[entries[k].variable] * kByPeriod[static_cast<int>(period)];
    all_finite &= abs(values[k]) < kInfinity;
  }
  finite = all_finite;
}

template <class T>
Index ReducedForm<T>::input_of(const Entry& entry) const {
  return entry.period == Period::kShock ? parts.exogenous_states + entry.variable : parts.column[entry.variable];
}

template <class T>
void ReducedForm<T>::solve_exogenous() {
  const Matrix<T> policy = exogenous_policy;
  const Index width = policy.width();
  fill(policy, 0);
  regular = !Mask<T>{}, explosive = Mask<T>{};
  for (Index k = 0; k < parts.exogenous; ++k) {
    const Index i = parts.pairs[2 * k], v = parts.pairs[2 * k + 1];
    T now{}, before{};
    for (Index at = sparsity.starts[i]; at < sparsity.starts[i + 1]; ++at) {
      const Entry& entry = sparsity.entries[at];
      if (entry.period == Period::kLag && entry.variable == v) before = values_[at];
      if (entry.period != Period::kCurrent) {
        policy(k, input_of(entry)) += values_[at];
      } else if (entry.variable != v) {
        add_multiple(policy.vectors(k), values_[at], policy.vectors(parts.place[entry.variable]), width);
      } else {
        now = values_[at];
      }
    }
    regular &= max(abs(now), abs(before)) > kSingularPivot;
    explosive |= abs(before) >= abs(now);
    const T factor = -1 / now;
    for (Index j = 0; j < width; ++j) policy.vectors(k)[j] *= factor;
    if (sparsity.first_state <= v && v < sparsity.first_state + sparsity.states)
      copy(transition.row_block(parts.column[v], 1), policy.row_block(k, 1));
  }
  multiply(exogenous_ahead_, policy, transition);
}

template <class T>
void ReducedForm<T>::fill_table() {
  const Matrix<T> table = table_, inputs = table.column_block(at_known_ + at_inputs(), parts.inputs);
  const Index statics = parts.statics;
  fill(table, 0);
  for (Index k = 0, count = sparsity.starts[sparsity.size]; k < count; ++k) {
    const Entry& entry = sparsity.entries[k];
    const T coefficient = values_[k];
    const Index i = parts.row[entry.equation];
    if (i < 0) continue;
    if (entry.period == Period::kShock || (entry.period == Period::kLag && parts.is_exogenous[entry.variable])) {
      inputs(i, input_of(entry)) += coefficient;
    } else if (const Index place = parts.place[entry.variable]; parts.is_exogenous[entry.variable]) {
      const Matrix<T>& source = entry.period == Period::kLead ? exogenous_ahead_ : exogenous_policy;
      add_multiple(inputs.vectors(i), coefficient, source.vectors(place), inputs.width());
    } else if (entry.period == Period::kLead) {
      table(i, at_known_ + at_lead() + parts.expectation[k]) =
          parts.is_summed[entry.equation] ? splat<T>(1) : coefficient;
    } else if (entry.period == Period::kLag) {
      table(i, at_known_ + place - statics) = coefficient;
    } else {
      table(i, place < statics ? place : at_current_ + place - statics) = coefficient;
    }
  }
}

template <class T>
void ReducedForm<T>::expect(const Matrix<T>& to, const Matrix<T>& dynamic) const {
  fill(to, 0);
  for (Index k = 0, width = to.width(); k < parts.term_count; ++k) {
    const Partition::Term term = parts.terms[k];
    add_multiple(to.vectors(term.expectation), weight(term), dynamic.vectors(term.variable), width);
  }
}

template <class T>
void ReducedForm<T>::solve_statics(const Matrix<T>& policy, const Matrix<T>& expectations) const {
  const Index statics = parts.statics, width = policy.width();
  for (Index i = statics - 1; i >= 0; --i) {
    Vec* row = policy.vectors(i);
    const auto add = [&](const T* coefficients, const Matrix<T> rows) {
      for (Index k = 0; k < rows.rows; ++k)
        if (any(coefficients[k] != 0)) add_multiple(row, coefficients[k], rows.vectors(k), width);
    };
    copy(policy.row_block(i, 1), table_.block(i, at_known_, 1, policy.columns));
    add(&table_(i, i + 1), policy.row_block(i + 1, statics - i - 1));
    add(&table_(i, at_current_), policy.row_block(statics, parts.dynamic));
    add(&table_(i, at_known_ + at_lead()), expectations);
    const T factor = -1 / table_(i, i);
    for (Index j = 0; j < width; ++j) row[j] *= factor;
  }
}

template <class T>
T ReducedForm<T>::residual(const Matrix<T>& gap) const {
  T most{};
  for (Index i = 0; i < sparsity.size; ++i) {
    bool started = false;
    for (Index at = sparsity.starts[i]; at < sparsity.starts[i + 1]; ++at) {
      const Entry& entry = sparsity.entries[at];
      if (entry.period != Period::kLead || parts.is_exogenous[entry.variable]) continue;
      if (!started) fill(sum_, 0);
      started = true;
      const T coefficient = parts.is_summed[i] ? splat<T>(1) : values_[at];
      add_multiple(sum_.vectors(0), coefficient, gap.vectors(parts.expectation[at]), gap.width());
      if (parts.is_summed[i]) break;
    }
    if (started) most = most != most ? most : max(most, largest(sum_));
  }
  return most;
}

template <class T>
void ReducedForm<T>::write(const Draws<T>& draws, const Matrix<T>& policy, Mask<T> unique) const {
  const Matrix<T> output = output_;
  const Index states = sparsity.states, first_state = sparsity.first_state, shocks = sparsity.shocks;
  for (Index v = 0; v < sparsity.size; ++v) {
    const bool exogenous = parts.is_exogenous[v];
    const T* by_state = exogenous ? nullptr : policy.row(parts.place[v]);
    const T* by_input = exogenous ? exogenous_policy.row(parts.place[v]) : by_state + at_inputs();
    const T scale = scales_[v];
    T* row = output.row(v);
    for (Index j = 0; j < states; ++j) {
      const T* source = parts.is_exogenous[first_state + j] ? by_input : by_state;
      row[j] = source ? source[parts.column[first_state + j]] * scale * lag_scales_[j] : T{};
    }
    for (Index j = 0; j < shocks; ++j) row[states + j] = by_input[parts.exogenous_states + j] * scale;
  }
  zero_where(!unique, output);
  draws.write(0, output);
}

template class ReducedForm<double>;
template class ReducedForm<Lanes>;

}  // namespace qbjax
