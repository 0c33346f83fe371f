// Impulse responses, their first derivatives and Hessians, and the forced recursion that gives all other derivatives.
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
class ResponseChangeTransposed : protected Path<T> {
 protected:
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
      add_cotangent(draws, 2, t, now);
      if (!t) break;
      pull(now, this->at(t - 1));
      step_back(now, next);
    }
    write(draws, now);
  }

 protected:
  void add_cotangent(const Draws<T>& draws, int operand, Index t, const Matrix<T>& to) const {
    draws.read(operand, picked, t * picked.rows * picked.columns);
    for (Index k = 0; k < picked.rows; ++k)
      add_multiple(to.vectors(stack.place[stack.wanted[k]]), 1.0, picked.vectors(k), picked.width());
  }

  void pull(const Matrix<T>& multipliers, const Matrix<T>& states) const {
    transpose(before_, states);
    multiply_add(pulled_, pulled_, multipliers, before_);
  }

  void step_back(Matrix<T>& multipliers, Matrix<T>& spare) const {
    multiply(spare.row_block(0, stack.states), transposed(policy), multipliers);
    fill(spare.row_block(stack.states, stack.rows - stack.states), 0);
    swap(multipliers, spare);
  }

  void write(const Draws<T>& draws, const Matrix<T>& on_impact) const {
    stack.spread(by_policy_, pulled_);
    stack.spread(by_impact_, on_impact);
    draws.write(0, by_policy_);
    draws.write(1, by_impact_);
  }

  Matrix<T> before_, pulled_, by_policy_, by_impact_;
};

// The change in that transpose, for changes in the policy, the impact and the cotangent.
template <class T>
class ResponseCurvature : ResponseChangeTransposed<T> {
  using Base = ResponseChangeTransposed<T>;
  using Base::stack, Base::policy, Base::now, Base::next, Base::pulled_;

 public:
  ResponseCurvature(const Call& call, Workspace& space)
      : Base(call, space),
        d_policy_(space, stack.rows, stack.states),
        d_now_(space, stack.rows, stack.shocks),
        d_history_(space, stack.horizons * stack.states, stack.shocks) {}

  void operator()(const Draws<T>& draws) {
    if (draws.fresh) this->prepare(draws);
    stack.read(draws, 3, d_policy_);
    stack.read(draws, 4, d_now_);
    if (stack.horizons) copy(d_at(0), d_now_.row_block(0, stack.states));
    for (Index t = 1; t + 1 < stack.horizons; ++t) {
      multiply(d_at(t), d_policy_, this->at(t - 1));
      multiply_add(d_at(t), d_at(t), policy, d_at(t - 1));
    }
    fill(pulled_, 0);
    fill(now, 0);
    fill(d_now_, 0);
    for (Index t = stack.horizons - 1; t >= 0; --t) {
      this->add_cotangent(draws, 2, t, now);
      this->add_cotangent(draws, 5, t, d_now_);
      if (!t) break;
      this->pull(d_now_, this->at(t - 1));
      this->pull(now, d_at(t - 1));
      this->step_back(d_now_, next);
      const Matrix<T> states = d_now_.row_block(0, stack.states);
      multiply_add(states, states, transposed(d_policy_), now);
      this->step_back(now, next);
    }
    this->write(draws, d_now_);
  }

 private:
  Matrix<T> d_at(Index t) const { return d_history_.row_block(t * stack.states, stack.states); }

  Matrix<T> d_policy_, d_now_, d_history_;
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
  run<Kernel>(call, call.operand(0).columns <= 32, kShared);
}

const Registration responses("responses", run_sharing<Responses, 2>);
const Registration response_change("response_change", run_sharing<ResponseChange, 2>);
const Registration response_change_transposed("response_change_transposed", run_sharing<ResponseChangeTransposed, 2>);
const Registration response_change_curvature("response_change_curvature", run_sharing<ResponseCurvature, 3>);
const Registration recursion("recursion", run_sharing<Recursion, 1>);

}  // namespace
}  // namespace qbjax
