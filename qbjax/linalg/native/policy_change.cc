// The change in the policy for a change in the equations' derivatives, the transpose of that linear map, and the
// change in the transpose, which gives Hessians.
//
// `_policy_change` in first_order.py derives the map. The operands are the derivatives, the policy and the verdict,
// then the tangent or the cotangent, and for a Hessian the changes in those that are numbers.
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

  // An entry multiplies a row of `of_leads` or of `of_current`, or else stands alone in one column.
  const T* row_of(const Entry& entry, const Matrix<T>& of_leads, const Matrix<T>& of_current) const {
    if (entry.period == Period::kLead) return of_leads.row(entry.variable - sparsity.first_forward);
    return entry.period == Period::kCurrent ? of_current.row(entry.variable) : nullptr;
  }
  const T* row_of(const Entry& entry) const { return row_of(entry, ahead, policy); }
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
T dot(const T* x, const T* y, Index length) {
  T sum{};
  for (Index j = 0; j < length; ++j) sum += x[j] * y[j];
  return sum;
}

// The multipliers m of the equations solve -M' m - (lead' m G[s]' in the block [f, s]) = cotangent.
template <class T>
class PolicyChangeTransposed {
 public:
  PolicyChangeTransposed(const Call& call, Workspace& space)
      : at_(call, space),
        pulled_(space, at_.size, at_.sparsity.slots),
        multipliers_(space, at_.size, at_.policy.columns),
        cotangent_(space, at_.size, at_.policy.columns),
        expected_(space, at_.forward, at_.states),
        ahead_(space, at_.forward, at_.policy.columns),
        by_states_(space, at_.policy.columns, at_.states) {}

  void operator()(const Draws<T>& draws) {
    if (draws.fresh) prepare(draws);
    draws.read(3, cotangent_);
    solve(multipliers_);
    for (const Entry& entry : at_.sparsity)
      pulled_(entry.equation, entry.slot) = at_.unique ? pull(entry, multipliers_) : T{};
    draws.write(0, pulled_);
  }

 protected:
  void prepare(const Draws<T>& draws) {
    at_.prepare(draws, true);
    transpose(by_states_, at_.of_states);
  }

  // It uses up the cotangent.
  void solve(const Matrix<T>& multipliers) {
    multiply(ahead_, transposed(at_.gain), cotangent_);
    multiply(expected_, ahead_, by_states_);
    at_.stein.solve(expected_);
    add_expected();
    multiply(multipliers, transposed(at_.inverse), cotangent_);
  }

  void add_expected() {
    for (Index i = 0; i < at_.forward; ++i)
      for (Index j = 0; j < at_.states; ++j) cotangent_(at_.sparsity.first_forward + i, j) += expected_(i, j);
  }

  T pull(const Entry& entry, const Matrix<T>& multipliers) const {
    const T *own = multipliers.row(entry.equation), *row = at_.row_of(entry);
    return row ? dot(own, row, multipliers.columns) : own[at_.column_of(entry)];
  }

  Linearisation<T> at_;
  Matrix<T> pulled_, multipliers_, cotangent_, expected_, ahead_, by_states_;
};

// The change in the multipliers solves their equation again, with the changes in its terms added to the cotangent's.
template <class T>
class PolicyCurvature : PolicyChangeTransposed<T> {
  using Base = PolicyChangeTransposed<T>;
  using Base::at_, Base::pulled_, Base::multipliers_, Base::cotangent_, Base::expected_, Base::ahead_, Base::by_states_;

 public:
  PolicyCurvature(const Call& call, Workspace& space)
      : Base(call, space),
        d_entries_(space, at_.size, at_.sparsity.slots),
        d_policy_(space, at_.size, at_.policy.columns),
        d_multipliers_(space, at_.size, at_.policy.columns),
        d_by_states_(space, at_.policy.columns, at_.states),
        by_leads_(space, at_.forward, at_.policy.columns),
        d_by_leads_(space, at_.forward, at_.policy.columns) {}

  void operator()(const Draws<T>& draws) {
    if (draws.fresh) {
      this->prepare(draws);
      draws.read(3, cotangent_);
      this->solve(multipliers_);
      fill(by_leads_, 0);
      add_transposed(Period::kLead, at_.entries, by_leads_);
    }
    draws.read(4, d_entries_);
    draws.read(5, d_policy_);
    draws.read(6, cotangent_);
    const Index first_state = at_.sparsity.first_state, states = at_.states;
    const Matrix<T> d_expected = d_policy_.block(at_.sparsity.first_forward, 0, at_.forward, states);
    const Matrix<T> d_of_states = d_policy_.row_block(first_state, states),
                    rows = cotangent_.row_block(first_state, states);
    fill(d_by_leads_, 0);
    add_transposed(Period::kLead, d_entries_, d_by_leads_);
    add_transposed(Period::kCurrent, d_entries_, cotangent_);
    multiply_add(rows, rows, transposed(at_.expected), d_by_leads_);
    multiply_add(rows, rows, transposed(d_expected), by_leads_);
    transpose(d_by_states_, d_of_states);
    multiply(expected_, d_by_leads_, by_states_);
    multiply_add(expected_, expected_, by_leads_, d_by_states_);
    this->add_expected();
    this->solve(d_multipliers_);

    multiply(ahead_, d_expected, at_.of_states);
    multiply_add(ahead_, ahead_, at_.expected, d_of_states);
    for (const Entry& entry : at_.sparsity) {
      T sum = this->pull(entry, d_multipliers_);
      if (const T* row = at_.row_of(entry, ahead_, d_policy_))
        sum += dot(multipliers_.row(entry.equation), row, ahead_.columns);
      pulled_(entry.equation, entry.slot) = at_.unique ? sum : T{};
    }
    draws.write(0, pulled_);
  }

 private:
  // Adds the transpose of one period's matrix times the multipliers.
  void add_transposed(Period period, const Matrix<T>& entries, const Matrix<T>& to) const {
    const Index first = period == Period::kLead ? at_.sparsity.first_forward : 0;
    for (const Entry& entry : at_.sparsity)
      if (entry.period == period)
        add_multiple(to.vectors(entry.variable - first), entries(entry.equation, entry.slot),
                     multipliers_.vectors(entry.equation), to.width());
  }

  Matrix<T> d_entries_, d_policy_, d_multipliers_, d_by_states_, by_leads_, d_by_leads_;
};

template <template <class> class Kernel, int kShared>
void run_sharing(const Call& call) {
  run<Kernel>(call, call.operand(0).rows <= 32, kShared);
}

const Registration policy_change("policy_change", run_sharing<PolicyChange, 3>);
const Registration policy_change_transposed("policy_change_transposed", run_sharing<PolicyChangeTransposed, 3>);
const Registration policy_change_curvature("policy_change_curvature", run_sharing<PolicyCurvature, 4>);

}  // namespace
}  // namespace qbjax
