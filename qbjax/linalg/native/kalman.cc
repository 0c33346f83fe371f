// The Kalman filter's kernels: its results, and their derivatives of the first and second order.
//
// The operands begin with those of `kalman::Operand`. Directions and gradients have their shapes, without the scale.
#include "kalman.h"

#include "batch.h"
#include "sweeps.h"

namespace qbjax::kalman {
namespace {

enum Output { kTotal, kTerms, kSettledVariance };
enum class Job { kValue, kGradient, kPush, kPull, kCurvature };

constexpr Index kMostKept = Index{32} << 20;  // bytes that a thread keeps for its next call
constexpr Index kLongest = Index{1} << 28;    // a Node counts in ints
constexpr Index kMostRowsInLanes = 16;        // states and series
constexpr int kMoving = kOperands - 1;

Sizes sizes_of(const Call& call, Index output) {
  const Sizes sizes{call.operand(kLag).columns, call.operand(kScale).size,      call.operand(kNoise).columns,
                    call.operand(kData).rows,   call.integer("presample"),      call.integer("start"),
                    call.integer("stop"),       call.integer("stationary") != 0};
  const auto [n, p, shocks, periods, presample, start, stop, stationary] = sizes;
  const Index rows = output == kSettledVariance ? n : n + p;
  require(output == kTotal || output == kTerms || (output == kSettledVariance && !stationary),
          "The Kalman filter has no such output.");
  require(call.operand(kLag).rows == n + p && call.operand(kNoise).rows == n + p &&
              call.operand(kVariance).size == (stationary ? 0 : rows * rows) && call.operand(kMean).size == rows &&
              call.operand(kConstant).size == p && call.operand(kData).columns == p,
          "The arrays of the Kalman filter do not fit together.");
  require(max(max(n + p, shocks), periods) < kLongest, "The arrays of the Kalman filter are too large.");
  require(
      0 <= presample && presample <= periods &&
          (start == stop || (output == kTotal && max<Index>(presample, 1) <= start && start < stop && stop <= periods)),
      "The periods of the Kalman filter do not fit its data.");
  return sizes;
}

void check_arrays(const Call& call, Job job, Index count) {
  const bool directed = job == Job::kPush || job == Job::kCurvature;
  const bool weighted = job == Job::kPull || job == Job::kCurvature;
  const bool has_gradients = weighted || job == Job::kGradient;
  bool fits = call.operands() == kOperands + directed * kMoving + weighted &&
              call.results() == has_gradients * kMoving + !weighted && (job != Job::kGradient || count == 1);
  fits = fits && (weighted ? call.operand(call.operands() - 1) : call.result(0)).size == count;
  for (int k = 0; fits && k < kMoving; ++k) {
    const Index size = call.operand(kLag + k).size;
    fits = (!directed || call.operand(kOperands + k).size == size) &&
           (!has_gradients || call.result(!weighted + k).size == size);
  }
  for (int k = 0; k < call.operands(); ++k) fits &= call.operand(k).type == Type::kDouble;
  for (int k = 0; k < call.results(); ++k) fits &= call.result(k).type == Type::kDouble;
  require(fits, "The derivatives of the Kalman filter do not fit its arrays.");
}

// Fresh pages would cost more than the filter does, so each thread keeps its tape.
template <class T>
tape::Sweeps<T>& tape_of_this_thread() {
  static thread_local tape::Sweeps<T> tape;
  return tape;
}

// Directions and weights share the recording of their draw.
template <class T>
class Kernel {
 public:
  Kernel(const Call& call, Workspace& space, Job job)
      : call_(call),
        job_(job),
        output_(call.integer("output")),
        sizes_(sizes_of(call, output_)),
        count_(output_ == kTotal   ? 1
               : output_ == kTerms ? sizes_.periods - sizes_.presample
                                   : sizes_.states * sizes_.states),
        elimination_(space, max(sizes_.states, sizes_.series)) {
    check_arrays(call, job_, count_);
    if constexpr (kLanes<T> > 1) {
      for (int k = 0; k < call.operands(); ++k) operands_[k] = space.array<T>(call.operand(k).size);
      for (int k = 0; k < call.results(); ++k) results_[k] = space.array<T>(call.result(k).size);
    }
  }

  ~Kernel() { tape_.trim(kMostKept); }

  __attribute__((noinline)) void operator()(const Draws<T>& draws) {
    for (int k = draws.fresh ? 0 : kOperands; k < call_.operands(); ++k) fetch(draws, k);
    if (draws.fresh) filter();
    for (int k = 0; k < call_.results(); ++k) {
      if constexpr (kLanes<T> == 1) results_[k] = draws.result(k);
      if (call_.result(k).size) std::memset(results_[k], 0, call_.result(k).size * sizeof(T));
    }
    if (job_ != Job::kValue && any(defined_)) differentiate(draws.fresh);
    for (int k = 0; k < call_.results(); ++k) deliver(draws, k);
  }

 private:
  static Matrix<T> as_row(T* entries, const Array& array) { return {entries, 1, array.size, array.size}; }

  // A single draw is used where it lies, and is never written to.
  void fetch(const Draws<T>& draws, int k) {
    if constexpr (kLanes<T> == 1) operands_[k] = const_cast<double*>(draws.operand(k));
    if constexpr (kLanes<T> > 1) draws.read(k, as_row(operands_[k], call_.operand(k)));
  }

  void deliver(const Draws<T>& draws, int k) {
    const Matrix<T> result = as_row(results_[k], call_.result(k));
    if (k == 0 && (job_ == Job::kValue || job_ == Job::kGradient)) {
      for (Index i = 0; i < count_; ++i) result(0, i) = defined_ ? tape_.result(i) : splat<T>(-kInfinity);
    } else {
      zero_where(!defined_, result);
      // JAX multiplies this gradient by a cotangent, and a zero one must give zero even after an overflow.
      for (Index i = 0; job_ == Job::kGradient && i < result.columns; ++i)
        result(0, i) = max(min(result(0, i), splat<T>(__DBL_MAX__)), splat<T>(-__DBL_MAX__));
    }
    if constexpr (kLanes<T> > 1) draws.write(k, result);
  }

  void filter() {
    tape_.begin(operands_, count_, job_ != Job::kValue, elimination_);
    Filter<T> filter(tape_, sizes_);
    if (output_ == kSettledVariance) filter.settle();
    defined_ = output_ == kSettledVariance ? T{} == T{} : filter.run(output_ == kTerms);
    if (output_ == kTotal) defined_ &= abs(tape_.result(0)) < kInfinity;
  }

  // The tape finds an operand's direction and its gradient at the operand's own number.
  void differentiate(bool fresh) {
    const T one = splat<T>(1), *weights = job_ == Job::kGradient ? &one : operands_[call_.operands() - 1];
    const T* const* directions = operands_ + kMoving;
    if (job_ == Job::kPush) return tape_.push(directions, results_[0]);
    T* gradients[kOperands] = {};
    for (int k = 0; k < kMoving; ++k) gradients[kLag + k] = results_[call_.results() - kMoving + k];
    if (job_ != Job::kCurvature) return tape_.pull(weights, gradients);
    if (fresh || !shares_weights()) tape_.pull(weights, nullptr);
    tape_.push(directions, nullptr);
    tape_.pull_again(weights, gradients);
  }

  bool shares_weights() const {
    const Array& weights = call_.operand(call_.operands() - 1);
    for (Index axis = 0; axis < call_.batch_rank(); ++axis) {
      bool draws_vary = false;
      for (int k = 0; k < kOperands; ++k) draws_vary |= call_.operand(k).batch_shape[axis] != 1;
      if (!draws_vary && weights.batch_shape[axis] != 1) return false;
    }
    return true;
  }

  const Call& call_;
  const Job job_;
  const Index output_;
  const Sizes sizes_;
  const Index count_;
  Elimination<T> elimination_;
  tape::Sweeps<T>& tape_ = tape_of_this_thread<T>();
  T *operands_[Call::kMostArrays] = {}, *results_[Call::kMostArrays] = {};
  Mask<T> defined_{};
};

template <Job kJob>
struct Doing {
  template <class T>
  struct Type : Kernel<T> {
    Type(const Call& call, Workspace& space) : Kernel<T>(call, space, kJob) {}
  };

  static void run_it(const Call& call) { run<Type>(call, call.operand(kLag).rows <= kMostRowsInLanes, kOperands); }
};

const Registration value("kalman_value", Doing<Job::kValue>::run_it);
const Registration gradient("kalman_gradient", Doing<Job::kGradient>::run_it);
const Registration push("kalman_push", Doing<Job::kPush>::run_it);
const Registration pull("kalman_pull", Doing<Job::kPull>::run_it);
const Registration curvature("kalman_curvature", Doing<Job::kCurvature>::run_it);

}  // namespace
}  // namespace qbjax::kalman
