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

constexpr Index kMostKept = Index{16} << 20;  // bytes that a thread keeps for its next call
constexpr Index kLongest = Index{1} << 28;    // a Node counts in ints
constexpr int kMoving = kOperands - 1;

Sizes sizes_of(const Call& call, Index output) {
  const Sizes sizes{call.operand(kLag).columns, call.operand(kScale).size, call.operand(kNoise).columns,
                    call.operand(kData).rows,   call.integer("presample"), call.integer("start"),
                    call.integer("stop")};
  const auto [n, p, shocks, periods, presample, start, stop] = sizes;
  const Index rows = output == kSettledVariance ? n : n + p;
  require(call.operand(kLag).rows == n + p && call.operand(kNoise).rows == n + p &&
              call.operand(kVariance).size == rows * rows && call.operand(kMean).size == rows &&
              call.operand(kConstant).size == p && call.operand(kData).columns == p,
          "The arrays of the Kalman filter do not fit together.");
  require(max(max(n + p, shocks), periods) < kLongest, "The arrays of the Kalman filter are too large.");
  require(
      0 <= presample && presample <= periods &&
          (start == stop || (output == kTotal && max<Index>(presample, 1) <= start && start < stop && stop <= periods)),
      "The periods of the Kalman filter do not fit its data.");
  return sizes;
}

class Kernel {
 public:
  Kernel(const Call& call, Job job, Workspace& space, tape::Sweeps& tape)
      : call_(call),
        job_(job),
        output_(call.integer("output")),
        sizes_(sizes_of(call, output_)),
        count_(output_ == kTotal   ? 1
               : output_ == kTerms ? sizes_.periods - sizes_.presample
                                   : sizes_.states * sizes_.states),
        elimination_(space, max(sizes_.states, sizes_.series)),
        tape_(tape) {
    const bool directed = job == Job::kPush || job == Job::kCurvature;
    const bool weighted = job == Job::kPull || job == Job::kCurvature;
    const bool has_gradients = weighted || job == Job::kGradient;
    bool fits = call.operands() == kOperands + directed * kMoving + weighted &&
                call.results() == has_gradients * kMoving + !weighted && (job != Job::kGradient || output_ == kTotal);
    fits = fits && (weighted ? call.operand(call.operands() - 1) : call.result(0)).size == count_;
    for (int k = 0; fits && k < kMoving; ++k) {
      const Index size = call.operand(kLag + k).size;
      fits = (!directed || call.operand(kOperands + k).size == size) &&
             (!has_gradients || call.result(!weighted + k).size == size);
    }
    for (int k = 0; k < call.operands(); ++k) fits &= call.operand(k).type == Type::kDouble;
    for (int k = 0; k < call.results(); ++k) fits &= call.result(k).type == Type::kDouble;
    require(fits, "The derivatives of the Kalman filter do not fit its arrays.");
  }

  void operator()(const Draws<double>& draws) {
    if (draws.fresh) filter(draws);
    for (int k = 0; k < call_.results(); ++k)
      for (Index i = 0, size = call_.result(k).size; i < size; ++i) draws.result(k)[i] = 0;
    if (job_ == Job::kValue || job_ == Job::kGradient)
      for (Index i = 0; i < count_; ++i) draws.result(0)[i] = defined_ ? tape_.result(i) : -kInfinity;
    if (job_ != Job::kValue && defined_) differentiate(draws);
  }

 private:
  void filter(const Draws<double>& draws) {
    for (int k = 0; k < kOperands; ++k) operands_[k] = draws.operand(k);
    tape_.begin(operands_, count_, job_ != Job::kValue, elimination_);
    Filter filter(tape_, sizes_);
    if (output_ == kSettledVariance) filter.settle();
    defined_ = output_ == kSettledVariance || filter.run(output_ == kTerms);
    if (output_ == kTotal) defined_ &= abs(tape_.result(0)) < kInfinity;
    pulled_with_ = nullptr;
  }

  void differentiate(const Draws<double>& draws) {
    const double one = 1, *directions[kOperands] = {};
    const double* weights = job_ == Job::kGradient ? &one : draws.operand(call_.operands() - 1);
    double* gradients[kOperands] = {};
    for (int k = 0; k < kMoving; ++k) {
      if (call_.operands() >= kOperands + kMoving) directions[kLag + k] = draws.operand(kOperands + k);
      if (job_ != Job::kPush) gradients[kLag + k] = draws.result(call_.results() - kMoving + k);
    }
    if (job_ == Job::kPush) return tape_.push(directions, draws.result(0));
    if (job_ == Job::kCurvature) {
      if (weights != pulled_with_) tape_.pull(pulled_with_ = weights, nullptr);
      tape_.push(directions, nullptr);
      return tape_.pull_again(weights, gradients);
    }
    tape_.pull(weights, gradients);
    // JAX multiplies this gradient by a cotangent, and a zero one must give zero even after an overflow.
    for (int k = kLag; job_ == Job::kGradient && k < kOperands; ++k)
      for (double *x = gradients[k], *end = x + call_.operand(k).size; x < end; ++x)
        *x = max(min(*x, __DBL_MAX__), -__DBL_MAX__);
  }

  const Call& call_;
  const Job job_;
  const Index output_;
  const Sizes sizes_;
  const Index count_;
  Elimination<double> elimination_;
  tape::Sweeps& tape_;
  const double *operands_[kOperands] = {}, *pulled_with_ = nullptr;
  bool defined_ = false;
};

// Fresh pages would cost more than the filter does, so each thread keeps its tape.
struct Loan {
  static thread_local tape::Sweeps tape;
  ~Loan() { tape.trim(kMostKept); }
};

thread_local tape::Sweeps Loan::tape;

// The draws take turns, and vectors run along their rows. Directions and weights share their draw's recording.
void run(const Call& call, Job job) {
  const Batch batch(call, kOperands);
  Workspace space;
  Loan loan;
  Kernel kernel(call, job, space, loan.tape);
  for (Index draw = 0; draw < batch.distinct; ++draw)
    for (Index repeat = 0; repeat < batch.repeats; ++repeat) kernel(Draws<double>(batch, draw, repeat));
}

const Registration value("kalman_value", [](const Call& call) { run(call, Job::kValue); });
const Registration gradient("kalman_gradient", [](const Call& call) { run(call, Job::kGradient); });
const Registration push("kalman_push", [](const Call& call) { run(call, Job::kPush); });
const Registration pull("kalman_pull", [](const Call& call) { run(call, Job::kPull); });
const Registration curvature("kalman_curvature", [](const Call& call) { run(call, Job::kCurvature); });

}  // namespace
}  // namespace qbjax::kalman
