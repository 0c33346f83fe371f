// The stable solution of a linear rational-expectations system, and the verdict on it.
//
// It follows `solve_by_doubling` in doubling.py, which gives the reasons for each check, but iterates only on the
// dynamic system of reduced_form.h.
#include "doubling.h"
#include "reduced_form.h"

namespace qbjax {
namespace {

constexpr double kShift = 0.7219, kLargestPolicy = 1e11, kTrustedY = 1e8, kResidual = 1e-10, kLastResidual = 3e-9;
constexpr int kAttempts = 4, kTrustedSteps = 13;

template <class T>
class FirstOrder {
 public:
  FirstOrder(const Call& call, Workspace& space)
      : space_(space),
        form_(call, space),
        parts_(form_.parts),
        doubling_(space, parts_.states, parts_.expectations),
        elimination_(space, parts_.dynamic),
        matrix_(space, parts_.dynamic, parts_.dynamic),
        by_states_(space, parts_.dynamic, parts_.states),
        solution_(space, parts_.endogenous, form_.known_width()),
        of_expectations_(space, parts_.expectations, form_.known_width()),
        guess_(space, parts_.expectations, parts_.states),
        gap_(space, parts_.expectations, parts_.states),
        expectations_(space, parts_.expectations, form_.at_inputs() + parts_.inputs),
        response_(space, parts_.expectations, 1),
        policy_(solution_.column_block(0, expectations_.columns)) {}

  void operator()(const Draws<T>& draws) {
    form_.load(draws);
    const T failure = form_.regular ? splat<T>(kExplosive) : splat<T>(kIndeterminate);
    const Mask<T> failed = (!form_.regular) | form_.explosive;
    T code = form_.finite & failed ? failure : splat<T>(kNotConverged);
    Mask<T> settled = (!form_.finite) | failed;
    const Matrix<T>* best = &policy_;
    fill(guess_, 0);
    for (int count = 0; count < kAttempts && !all(settled); ++count) {
      const Verdict verdict = attempt(count, !settled);
      if (count) copy_where(!settled, kept_, policy_);
      code = settled ? code : verdict.code;
      settled |= verdict.final;
      if (all(settled)) break;
      if (!count) best = &keep_policy();
      guess_again(count, verdict.code);
    }
    form_.write(draws, *best, code == kUnique);
    draws.write_number(1, code);
  }

 private:
  struct Verdict {
    T code;
    Mask<T> final;
  };

  Matrix<T> dynamic_rows(const Matrix<T>& all) const { return all.row_block(parts_.statics, parts_.dynamic); }

  Verdict attempt(int count, Mask<T> wanted) {
    const Mask<T> regular = start(count > 0);
    const Ending<T> end = doubling_.run(regular & wanted);
    const Matrix<T> expected = doubling_.limit;
    if (count)
      for (Index i = 0; i < expected.rows; ++i)
        add_multiple(expected.vectors(i), 1.0, guess_.vectors(i), expected.width());
    solve_policy(expected);

    const Matrix<T> by_lag = dynamic_rows(policy_).column_block(0, parts_.states), found = of_expectations_;
    for (Index i = 0; i < gap_.rows; ++i)
      for (Index j = 0; j < gap_.width(); ++j) gap_.vectors(i)[j] = found.vectors(i)[j] - expected.vectors(i)[j];
    const T size = largest(by_lag.row_block(parts_.dynamic - parts_.forward, parts_.forward));
    const Mask<T> accurate = form_.residual(gap_) <= (count < 2 ? kResidual : kLastResidual) * (1 + size);
    const Mask<T> bounded = is_bounded();
    Mask<T> converged = end.converged();
    const Mask<T> doubtful = wanted & accurate & bounded & (!converged) & (end.forward < kVanished * kVanished) &
                             (end.steps > kTrustedSteps);
    if (any(doubtful)) {
      if (!pencil_.data) pencil_ = {space_, 2 * parts_.states, 3 * parts_.states};
      converged |= doubtful & is_stable(by_lag.row_block(0, parts_.states), pencil_);
    }

    const Mask<T> unique = regular & converged & accurate & bounded & (end.y < kLargestPolicy);
    const Mask<T> explosive = (end.backward > 1 / kVanished) | (converged & (!bounded));
    T code = end.forward > 1 / kVanished ? splat<T>(kIndeterminate) : splat<T>(kNotConverged);
    code = explosive ? splat<T>(kExplosive) : code;
    code = unique ? splat<T>(kUnique) : code;
    const Mask<T> clear_failure = ((end.backward > kDiverged) & (end.forward < kVanished)) |
                                  ((end.forward > kDiverged) & (end.backward < kVanished));
    return {regular ? code : splat<T>(kIndeterminate),
            Mask<T>(unique | (regular & clear_failure & (end.y < kTrustedY)))};
  }

  // Sets E, Y, X and F for the departure from the guess, and says whether the shifted system is regular.
  Mask<T> start(bool guessed) {
    const Index states = parts_.states, forward = parts_.expectations, at_lead = padded<T>(states);
    const Matrix<T> lag = form_.lag(), lead = form_.lead(), matrix = matrix_;
    const Matrix<T> reduced = solution_.block(0, 0, parts_.dynamic, at_lead + forward);
    constexpr double kSquare = 1 - kShift * kShift;
    copy(matrix, form_.current());
    guessed ? multiply(by_states_, lead, guess_) : fill(by_states_, 0);
    for (Index i = 0; i < matrix.rows; ++i) {
      for (Index j = 0; j < states; ++j) {
        matrix(i, j) += kSquare * by_states_(i, j) + kShift * lag(i, j);
        reduced(i, j) = -kSquare * (lag(i, j) - kShift * by_states_(i, j));
      }
      for (Index j = 0; j < lead.width(); ++j)
        reduced.column_block(at_lead, forward).vectors(i)[j] = -kSquare * lead.vectors(i)[j];
    }
    for (Index k = 0; k < parts_.term_count; ++k) {
      const Partition::Term term = parts_.terms[k];
      const T weight = kShift * form_.weight(term);
      for (Index i = 0; i < matrix.rows; ++i) matrix(i, term.variable) += weight * lead(i, term.expectation);
    }
    elimination_.solve(matrix, reduced);

    const Matrix<T> e = doubling_.e, y = doubling_.y, x = doubling_.x, f = doubling_.f;
    copy(e, reduced.block(0, 0, states, states));
    copy(y, reduced.block(0, at_lead, states, forward));
    form_.expect(x, reduced.column_block(0, states));
    form_.expect(f, reduced.column_block(at_lead, forward));
    for (Index i = 0; i < states; ++i) e(i, i) -= kShift;
    for (Index i = 0; i < forward; ++i) f(i, i) -= kShift;
    if (guessed) {
      for (Index i = 0; i < forward; ++i)
        for (Index j = 0; j < states; ++j) x(i, j) -= guess_(i, j), gap_(i, j) = kShift * guess_(i, j);
      multiply_subtract(x, x, gap_, e);
      multiply_subtract(f, f, gap_, y);
    }
    return elimination_.smallest_pivot() > kSingularPivot;
  }

  // Given expectations, the equations determine y(t).
  void solve_policy(const Matrix<T>& expected) {
    const Index width = parts_.exogenous_states ? form_.known_width() : policy_.columns;
    const Matrix<T> solved = dynamic_rows(solution_).column_block(0, width), known = form_.known(), matrix = matrix_;
    // Negating the matrix negates the solution.
    multiply(by_states_, form_.lead(), expected);
    const Matrix<T> current = form_.current(), added = by_states_;
    for (Index i = 0; i < matrix.rows; ++i) {
      for (Index j = 0; j < matrix.width(); ++j) matrix.vectors(i)[j] = -current.vectors(i)[j];
      for (Index j = 0; j < added.columns; ++j) matrix(i, j) -= added(i, j);
    }
    copy(solved, known.column_block(0, width));
    elimination_.solve(matrix, solved);
    form_.expect(of_expectations_.column_block(0, width), solved);
    fill(expectations_, 0);
    if (parts_.exogenous_states) anticipate_inputs();
    multiply_add(expectations_, expectations_, expected, dynamic_rows(policy_).row_block(0, parts_.states));
    form_.solve_statics(policy_, expectations_);
  }

  // Agents also expect the exogenous states to move on. The response x of the expectations to one with the root r
  // solves (I - r gain) x = the response so far, which takes in those to the states that come later in the triangle.
  void anticipate_inputs() {
    const Index forward = parts_.expectations;
    const Matrix<T> gain = dynamic_rows(solution_).column_block(form_.at_lead(), forward),
                    own = of_expectations_.column_block(form_.at_lead(), forward);
    const Matrix<T> direct = dynamic_rows(solution_).column_block(form_.at_inputs(), parts_.inputs);
    const Matrix<T> ahead = expectations_.column_block(form_.at_inputs(), parts_.inputs);
    const Matrix<T> matrix = matrix_.block(0, 0, forward, forward), response = response_;
    for (Index j = parts_.exogenous_states - 1; j >= 0; --j) {
      multiply_add(response, of_expectations_.column_block(form_.at_inputs() + j, 1), own, ahead.column_block(j, 1));
      if (const T root = form_.transition(j, j); any(root != 0)) {
        for (Index i = 0; i < forward; ++i) {
          for (Index k = 0; k < matrix.width(); ++k) matrix.vectors(i)[k] = -root * own.vectors(i)[k];
          matrix(i, i) += 1;
        }
        elimination_.solve(matrix, response);
      }
      multiply_add(ahead, ahead, response, form_.transition.row_block(j, 1));
    }
    multiply_add(direct, direct, gain, ahead);
  }

  Mask<T> is_bounded() const {
    return (largest(policy_.column_block(0, parts_.states)) < kLargestPolicy) &
           (largest(policy_.column_block(form_.at_inputs(), parts_.exogenous_states)) < kLargestPolicy) &
           (largest(form_.exogenous_policy.column_block(0, parts_.exogenous_states)) < kLargestPolicy);
  }

  const Matrix<T>& keep_policy() {
    if (!kept_.data) kept_ = {space_, policy_.rows, policy_.columns};
    copy(kept_, policy_);
    return kept_;
  }

  void guess_again(int count, T code) {
    const Mask<T> rough = (code == kNotConverged) & is_bounded();
    if (!generic_.data) {
      generic_ = {space_, guess_.rows, guess_.columns};
      for (Index i = 0, k = 1; i < guess_.rows; ++i)
        for (Index j = 0; j < guess_.columns; ++j, ++k) generic_(i, j) = __builtin_sin(static_cast<double>(k) * k);
    }
    for (Index i = 0; i < guess_.rows; ++i)
      for (Index j = 0; j < guess_.columns; ++j)
        guess_(i, j) = rough ? of_expectations_(i, j) : splat<T>(generic_(i, j) * (1 - 1.7 * count));
  }

  Workspace& space_;
  ReducedForm<T> form_;
  const Partition& parts_;
  Doubling<T> doubling_;
  Elimination<T> elimination_;
  Matrix<T> matrix_, by_states_, solution_, of_expectations_, guess_, gap_, expectations_, response_, policy_;
  // Few draws need these, so they are allocated when one does.
  Matrix<T> kept_, pencil_;
  Matrix<double> generic_;
};

const Registration first_order("first_order", [](const Call& call) {
  require(call.operand(0).type == Type::kDouble, "The equations' derivatives must be doubles.");
  const Index endogenous = call.operand(0).rows - call.integers("exogenous").size / 2;
  run<FirstOrder>(call, endogenous <= 48);
});

}  // namespace
}  // namespace qbjax
