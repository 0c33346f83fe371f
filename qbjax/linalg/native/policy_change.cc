// The change in the policy for a change in the equations' derivatives, and the transpose of that linear map.
//
// `_policy_change` in first_order.py derives it. The operands are the derivatives, the policy and the verdict, and
// then the tangent or the cotangent.
#include "batch.h"
#include "elimination.h"
#include "sparse_form.h"
#include "stein.h"

namespace qbjax {
namespace {

// What a batch of tangents shares.
template <class T>
struct Linearisation {
  Linearisation(const Call& call, Workspace& space)
      : sparsity(call, space),
        size(sparsity.size),
        states(sparsity.states),
        forward(sparsity.forward),
        entries(space, size, sparsity.slots),
        policy(space, size, states + sparsity.shocks),
        ahead(space, forward, policy.columns),
        matrix(space, size, size),
        solved(space, size, padded<T>(size) + forward),
        inverse(solved.column_block(0, size)),
        gain(solved.column_block(padded<T>(size), forward)),
        expected(policy.block(sparsity.first_forward, 0, forward, states)),
        of_states(policy.row_block(sparsity.first_state, states)),
        elimination(space, size),
        stein(space, forward, states) {}

  void prepare(const Draws<T>& draws, bool transposing) {
    draws.read(0, entries);
    draws.read(1, policy);
    unique = draws.read_number(2) == kUnique;
    multiply(ahead, expected, of_states);
    fill(matrix, 0);
    fill(solved, 0);
    for (const Entry& entry : sparsity) {
      const Index i = entry.equation, k = entry.variable - sparsity.first_forward;
      const T value = entries(i, entry.slot);
      if (entry.period == Period::kCurrent) matrix(i, entry.variable) -= value;
      if (entry.period != Period::kLead) continue;
      gain(i, k) = value;
      for (Index j = 0; j < states; ++j) matrix(i, sparsity.first_state + j) -= value * expected(k, j);
    }
    for (Index i = 0; i < size; ++i) inverse(i, i) = splat<T>(1);
    elimination.solve(matrix, solved);
    const auto set = transposing ? transpose<T> : copy<T>;
    set(stein.left(), gain.row_block(sparsity.first_forward, forward));
    set(stein.right(), of_states.column_block(0, states));
    stein.prepare();
  }

  // An entry multiplies a row of `ahead` or of the policy, or else stands alone in one column.
  const T* row_of(const Entry& entry) const {
    if (entry.period == Period::kLead) return ahead.row(entry.variable - sparsity.first_forward);
    return entry.period == Period::kCurrent ? policy.row(entry.variable) : nullptr;
  }
  Index column_of(const Entry& entry) const {
    return entry.period == Period::kLag ? entry.variable - sparsity.first_state : states + entry.variable;
  }

  const Sparsity sparsity;
  const Index size, states, forward;
  Matrix<T> entries, policy, ahead, matrix, solved;
  Matrix<T> inverse, gain;  // minus the inverse of the impact matrix, and that times the leads
  Matrix<T> expected, of_states;
  Elimination<T> elimination;
  Stein<T> stein;
  Mask<T> unique{};
};

template <class T>
class PolicyChange {
 public:
  PolicyChange(const Call& call, Workspace& space)
      : at_(call, space),
        given_(space, at_.size, at_.sparsity.slots),
        moved_(space, at_.size, at_.policy.columns),
        change_(space, at_.size, at_.policy.columns),
        expected_(space, at_.forward, at_.states),
        ahead_(space, at_.forward, at_.policy.columns) {}

  void operator()(const Draws<T>& draws) {
    if (draws.fresh) at_.prepare(draws, false);
    draws.read(3, given_);
    fill(moved_, 0);
    for (const Entry& entry : at_.sparsity) {
      const T value = given_(entry.equation, entry.slot);
      if (const T* row = at_.row_of(entry)) {
        add_multiple(moved_.vectors(entry.equation), value, reinterpret_cast<const Vec*>(row), moved_.width());
      } else {
        moved_(entry.equation, at_.column_of(entry)) += value;
      }
    }
    multiply(change_, at_.inverse, moved_);
    copy(expected_, change_.block(at_.sparsity.first_forward, 0, at_.forward, at_.states));
    at_.stein.solve(expected_);
    multiply(ahead_, expected_, at_.of_states);
    multiply_add(change_, change_, at_.gain, ahead_);
    zero_where(!at_.unique, change_);
    draws.write(0, change_);
  }

 private:
  Linearisation<T> at_;
  Matrix<T> given_, moved_, change_, expected_, ahead_;
};

template <class T>
class PolicyChangeTransposed {
 public:
  PolicyChangeTransposed(const Call& call, Workspace& space)
      : at_(call, space),
        pulled_(space, at_.size, at_.sparsity.slots),
        moved_(space, at_.size, at_.policy.columns),
        change_(space, at_.size, at_.policy.columns),
        expected_(space, at_.forward, at_.states),
        ahead_(space, at_.forward, at_.policy.columns),
        by_states_(space, at_.policy.columns, at_.states) {}

  void operator()(const Draws<T>& draws) {
    if (draws.fresh) {
      at_.prepare(draws, true);
      transpose(by_states_, at_.of_states);
    }
    draws.read(3, change_);
    multiply(ahead_, transposed(at_.gain), change_);
    multiply(expected_, ahead_, by_states_);
    at_.stein.solve(expected_);
    for (Index i = 0; i < at_.forward; ++i)
      for (Index j = 0; j < at_.states; ++j) change_(at_.sparsity.first_forward + i, j) += expected_(i, j);
    multiply(moved_, transposed(at_.inverse), change_);
    for (const Entry& entry : at_.sparsity) {
      const T *moved = moved_.row(entry.equation), *row = at_.row_of(entry);
      T sum = row ? T{} : moved[at_.column_of(entry)];
      if (row)
        for (Index j = 0; j < moved_.columns; ++j) sum += moved[j] * row[j];
      pulled_(entry.equation, entry.slot) = at_.unique ? sum : T{};
    }
    draws.write(0, pulled_);
  }

 private:
  Linearisation<T> at_;
  Matrix<T> pulled_, moved_, change_, expected_, ahead_, by_states_;
};

template <template <class> class Kernel>
void run_sharing(const Call& call) {
  run<Kernel>(call, call.operand(0).rows <= 32, 3);
}

const Registration policy_change("policy_change", run_sharing<PolicyChange>);
const Registration policy_change_transposed("policy_change_transposed", run_sharing<PolicyChangeTransposed>);

}  // namespace
}  // namespace qbjax
