// A model without its exogenous and its static variables, which need no iteration.
//
// An exogenous variable follows from an equation without leads, in which only it, earlier such variables and shocks
// appear. Its policy comes by substitution, and its root is one coefficient. The lagged exogenous variables and the
// shocks are the inputs w of the other, endogenous, equations, which become the rows of one table:
//
//     current y(t) + lag y[states](t-1) + inputs w(t) + lead z(t+1) = 0.
//
// The expectations z are forward-looking variables, or the sum of all the leads in one equation where that makes them
// fewer.
//
// Elimination then confines the static variables to the first rows. The rest are the dynamic system.
#pragma once

#include "batch.h"
#include "elimination.h"
#include "sparse_form.h"

namespace qbjax {

constexpr double kSingularPivot = 1e-13;

// The place of each variable and equation. It holds for every draw.
struct Partition {
  Partition(const Call& call, const Sparsity& sparsity, Workspace& space);

  Integers pairs;  // the equation and the variable of each exogenous one, in the order of substitution
  Index exogenous, endogenous, statics = 0, dynamic, states = 0, forward = 0, exogenous_states = 0, inputs,
                               expectations = 0;
  bool* is_exogenous;
  Index* place;   // of a variable, among its own kind
  Index* column;  // of a state, among the endogenous states or among the inputs
  Index* row;     // of an equation in the table, or -1

  // An expectation is a sum of terms. Each is a dynamic variable, times an entry of the equations unless that is -1.
  struct Term {
    Index expectation, variable, entry;
  };
  Term* terms;
  Index term_count = 0;
  bool* is_summed;     // of an equation
  Index* expectation;  // of each entry that is an endogenous lead

 private:
  void list_expectations(Integers summed, const Sparsity& sparsity, Workspace& space);
};

template <class T>
class ReducedForm {
 public:
  ReducedForm(const Call& call, Workspace& space);

  // Reads the equations, scales them and reduces them.
  void load(const Draws<T>& draws);

  // Blocks of the dynamic system. `known` is [lag, inputs, lead], each of which starts at a whole vector.
  Matrix<T> current() const { return table_.block(parts.statics, at_current_, parts.dynamic, parts.dynamic); }
  Matrix<T> known() const { return table_.block(parts.statics, at_known_, parts.dynamic, known_width()); }
  Matrix<T> lag() const { return known().column_block(0, parts.states); }
  Matrix<T> lead() const { return known().column_block(at_lead(), parts.expectations); }
  Index at_inputs() const { return padded<T>(parts.states); }
  Index at_lead() const { return at_inputs() + padded<T>(parts.inputs); }
  Index known_width() const { return at_lead() + parts.expectations; }

  T weight(const Partition::Term& term) const { return term.entry < 0 ? splat<T>(1) : values_[term.entry]; }
  // The rows of z, from those of the dynamic variables. It writes whole vectors.
  void expect(const Matrix<T>& to, const Matrix<T>& dynamic) const;

  // A policy has a row for each endogenous variable, and the columns [lag, inputs] of `known`. This fills in its static
  // rows, given the others and those of z(t+1).
  void solve_statics(const Matrix<T>& policy, const Matrix<T>& expectations) const;
  // The largest entry of `lead @ gap`, in the equations as they were before the elimination.
  T residual(const Matrix<T>& gap) const;
  // Writes `[P, Q]` in the model's order and units, and zero for draws that are not `unique`.
  void write(const Draws<T>& draws, const Matrix<T>& policy, Mask<T> unique) const;

  const Sparsity sparsity;
  const Partition parts;
  Matrix<T> exogenous_policy;                // [exogenous variable, input]
  Matrix<T> transition;                      // its rows for the states, whose first columns are lower triangular
  Mask<T> finite{}, regular{}, explosive{};  // as far as the reduction can tell

 private:
  void equilibrate(const Draws<T>& draws);
  void solve_exogenous();
  void fill_table();
  Index input_of(const Entry& entry) const;

  Index at_current_, at_known_;
  Matrix<T> table_, exogenous_ahead_, sum_, output_;
  T *values_, *scales_, *lag_scales_;
  Elimination<T> elimination_;
};

}  // namespace qbjax
