// Impulse responses, their first derivatives, and the forced recursion that gives the higher ones.
//
// The operands are the policy [variable, state] and the impact [variable, shock], and then any tangents or cotangent.
// Responses are [horizon, wanted row, shock].
#include "batch.h"

namespace qbjax {
namespace {

// Only the states and the wanted rows are computed. They are stacked in that order, without repeats.
template <class T>
class Stack {
 public:
  Stack(const Call& call, Workspace& space)
      : wanted(call.integers("rows")),
        variables(call.operand(0).rows),
        states(call.operand(0).columns),
        shocks(call.operand(1).columns),
        horizons(call.integer("horizons")),
        rows(states),
        source(space.array<Index>(states + wanted.size)),
        place(space.array<Index>(variables)) {
    const Index first = call.integer("first_state");
    require(0 <= first && first + states <= variables, "The states lie outside the variables.");
    for (Index v = 0; v < variables; ++v) place[v] = -1;
    for (Index k = 0; k < states; ++k) place[source[k] = first + k] = k;
    for (Index k = 0; k < wanted.size; ++k) {
      require(0 <= wanted[k] && wanted[k] < variables, "A wanted row lies outside the variables.");
      if (place[wanted[k]] < 0) source[place[wanted[k]] = rows++] = wanted[k];
    }
  }

  void read(const Draws<T>& draws, int operand, const Matrix<T>& to) const {
    draws.read(operand, to.row_block(0, states), states ? source[0] * to.columns : 0);
    for (Index k = states; k < rows; ++k) draws.read(operand, to.row_block(k, 1), source[k] * to.columns);
  }

  // To all the variables' rows, with zeros in those that are not stacked.
  void spread(const Matrix<T>& to, const Matrix<T>& stacked) const {
    for (Index k = 0; k < rows; ++k) copy(to.row_block(source[k], 1), stacked.row_block(k, 1));
  }

  void write_horizon(const Draws<T>& draws, Index horizon, const Matrix<T>& stacked, const Matrix<T>& picked) const {
    for (Index k = 0, width = picked.width(); k < wanted.size; ++k) {
      const Vec* from = stacked.vectors(place[wanted[k]]);
      for (Index j = 0; j < width; ++j) picked.vectors(k)[j] = from[j];
    }
    draws.write(0, picked, horizon * wanted.size * shocks);
  }

  const Integers wanted;
  const Index variables, states, shocks, horizons;
  Index rows, *source, *place;
};

template <class T>
class Responses {
 public:
  Responses(const Call& call, Workspace& space)
      : stack_(call, space),
        policy_(space, stack_.rows, stack_.states),
        now_(space, stack_.rows, stack_.shocks),
        next_(space, stack_.rows, stack_.shocks),
        picked_(space, stack_.wanted.size, stack_.shocks) {}

  void operator()(const Draws<T>& draws) {
    stack_.read(draws, 0, policy_);
    stack_.read(draws, 1, now_);
    for (Index t = 0; t < stack_.horizons; ++t) {
      if (t) {
        multiply(next_, policy_, now_.row_block(0, stack_.states));
        swap(now_, next_);
      }
      stack_.write_horizon(draws, t, now_, picked_);
    }
  }

 private:
  Stack<T> stack_;
  Matrix<T> policy_, now_, next_, picked_;
};

// The states' path, which a batch of tangents shares.
template <class T>
struct Path {
  Path(const Call& call, Workspace& space)
      : stack(call, space),
        policy(space, stack.rows, stack.states),
        now(space, stack.rows, stack.shocks),
        next(space, stack.rows, stack.shocks),
        picked(space, stack.wanted.size, stack.shocks),
        history(space, stack.horizons * stack.states, stack.shocks) {}

  void prepare(const Draws<T>& draws) {
    stack.read(draws, 0, policy);
    stack.read(draws, 1, now);
    if (stack.horizons) copy(at(0), now.row_block(0, stack.states));
    for (Index t = 1; t + 1 < stack.horizons; ++t) multiply(at(t), policy, at(t - 1));
  }
  Matrix<T> at(Index t) const { return history.row_block(t * stack.states, stack.states); }

  Stack<T> stack;
  Matrix<T> policy, now, next, picked, history;
};

template <class T>
class ResponseChange : Path<T> {
  using Path<T>::stack, Path<T>::policy, Path<T>::now, Path<T>::next, Path<T>::picked;

 public:
  ResponseChange(const Call& call, Workspace& space) : Path<T>(call, space), change_(space, stack.rows, stack.states) {}

  void operator()(const Draws<T>& draws) {
    if (draws.fresh) this->prepare(draws);
    stack.read(draws, 2, change_);
    stack.read(draws, 3, now);
    for (Index t = 0; t < stack.horizons; ++t) {
      if (t) {
        multiply(next, change_, this->at(t - 1));
        multiply_add(next, next, policy, now.row_block(0, stack.states));
        swap(now, next);
      }
      stack.write_horizon(draws, t, now, picked);
    }
  }

 private:
  Matrix<T> change_;
};

template <class T>
class ResponseChangeTransposed : Path<T> {
  using Path<T>::stack, Path<T>::policy, Path<T>::now, Path<T>::next, Path<T>::picked;

 public:
  ResponseChangeTransposed(const Call& call, Workspace& space)
      : Path<T>(call, space),
        before_(space, stack.shocks, stack.states),
        pulled_(space, stack.rows, stack.states),
        by_policy_(space, stack.variables, stack.states),
        by_impact_(space, stack.variables, stack.shocks) {}

  void operator()(const Draws<T>& draws) {
    if (draws.fresh) this->prepare(draws);
    fill(pulled_, 0);
    fill(now, 0);
    for (Index t = stack.horizons - 1; t >= 0; --t) {
      draws.read(2, picked, t * picked.rows * picked.columns);
      for (Index k = 0; k < picked.rows; ++k)
        add_multiple(now.vectors(stack.place[stack.wanted[k]]), 1.0, picked.vectors(k), picked.width());
      if (!t) break;
      transpose(before_, this->at(t - 1));
      multiply_add(pulled_, pulled_, now, before_);
      multiply(next.row_block(0, stack.states), transposed(policy), now);
      fill(next.row_block(stack.states, stack.rows - stack.states), 0);
      swap(now, next);
    }
    stack.spread(by_policy_, pulled_);
    stack.spread(by_impact_, now);
    draws.write(0, by_policy_);
    draws.write(1, by_impact_);
  }

 private:
  Matrix<T> before_, pulled_, by_policy_, by_impact_;
};

// x(t) = matrix x(t-1) + forcing(t), or backwards in time with the matrix transposed.
template <class T>
class Recursion {
 public:
  Recursion(const Call& call, Workspace& space)
      : backward_(call.integer("backward")),
        periods_(call.operand(1).rank == 3 ? call.operand(1).shape[0] : 0),
        matrix_(space, call.operand(0).rows, call.operand(0).rows),
        now_(space, matrix_.rows, call.operand(1).columns),
        before_(space, now_.rows, now_.columns) {}

  void operator()(const Draws<T>& draws) {
    if (draws.fresh) draws.read(0, matrix_);
    for (Index step = 0; step < periods_; ++step) {
      const Index offset = (backward_ ? periods_ - 1 - step : step) * now_.rows * now_.columns;
      draws.read(1, now_, offset);
      if (step) multiply_add(now_, now_, backward_ ? transposed(matrix_) : Factor<T>(matrix_), before_);
      draws.write(0, now_, offset);
      swap(now_, before_);
    }
  }

 private:
  bool backward_;
  Index periods_;
  Matrix<T> matrix_, now_, before_;
};

template <template <class> class Kernel, int kShared>
void run_sharing(const Call& call) {
  run<Kernel>(call, call.operand(0).columns <= 16, kShared);
}

const Registration responses("responses", run_sharing<Responses, 2>);
const Registration response_change("response_change", run_sharing<ResponseChange, 2>);
const Registration response_change_transposed("response_change_transposed", run_sharing<ResponseChangeTransposed, 2>);
const Registration recursion("recursion", run_sharing<Recursion, 1>);

}  // namespace
}  // namespace qbjax
