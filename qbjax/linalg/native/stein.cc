#include "stein.h"

#include "batch.h"

namespace qbjax {

template <class T>
Stein<T>::Stein(Workspace& space, Index rows, Index columns) : space_(space), half_(space, rows, columns) {
  lefts_[0] = {space, rows, rows};
  rights_[0] = {space, columns, columns};
}

template <class T>
void Stein<T>::prepare() {
  for (steps_ = 0; steps_ < kMostSteps; ++steps_) {
    const Matrix<T>&left = lefts_[steps_], &right = rights_[steps_];
    const Mask<T> unfinished = sum_of_squares(left) * sum_of_squares(right) > 1e-32;
    if (!any(unfinished)) break;
    // A lane that has finished adds nothing more, so its result does not depend on its neighbours.
    zero_where(!unfinished, left);
    zero_where(!unfinished, right);
    if (!lefts_[steps_ + 1].data) {
      lefts_[steps_ + 1] = {space_, left.rows, left.rows};
      rights_[steps_ + 1] = {space_, right.rows, right.rows};
    }
    multiply(lefts_[steps_ + 1], left, left);
    multiply(rights_[steps_ + 1], right, right);
  }
}

template <class T>
void Stein<T>::solve(const Matrix<T>& c) const {
  for (int k = 0; k < steps_; ++k) {
    multiply(half_, lefts_[k], c);
    multiply_add(c, c, half_, rights_[k]);
  }
}

template class Stein<double>;
template class Stein<Lanes>;

namespace {

template <class T>
class SolveStein {
 public:
  SolveStein(const Call& call, Workspace& space)
      : total_(space, call.operand(2).rows, call.operand(2).columns), stein_(space, total_.rows, total_.columns) {}

  void operator()(const Draws<T>& draws) {
    if (draws.fresh) {
      draws.read(0, stein_.left());
      draws.read(1, stein_.right());
      stein_.prepare();
    }
    draws.read(2, total_);
    stein_.solve(total_);
    draws.write(0, total_);
  }

 private:
  Matrix<T> total_;
  Stein<T> stein_;
};

// A power whose norm is below one proves stability, and one whose trace exceeds the size proves the opposite.
template <class T>
class IsExplosive {
 public:
  IsExplosive(const Call& call, Workspace& space)
      : size_(call.operand(0).rows), power_(space, size_, size_), square_(space, size_, size_) {}

  void operator()(const Draws<T>& draws) {
    constexpr int kSquarings = 28;
    draws.read(0, power_);
    Mask<T> stable{}, decided{};
    for (int k = 0; k < kSquarings && !all(decided); ++k) {
      multiply(square_, power_, power_);
      swap(square_, power_);
      T trace{};
      for (Index i = 0; i < size_; ++i) trace += power_(i, i);
      const T norm = sum_of_squares(power_);
      const Mask<T> small = norm < 1, moderate = (abs(trace) <= static_cast<double>(size_)) & (norm < 1e100);
      stable |= small & (!decided);
      decided |= small | (!moderate);
    }
    draws.write_number(0, stable ? T{} : splat<T>(1));
  }

 private:
  Index size_;
  Matrix<T> power_, square_;
};

const Registration stein("stein", [](const Call& call) {
  run<SolveStein>(call, max(call.operand(0).rows, call.operand(1).rows) <= 16, 2);
});
const Registration is_explosive("is_explosive",
                                [](const Call& call) { run<IsExplosive>(call, call.operand(0).rows <= 12); });

}  // namespace
}  // namespace qbjax
