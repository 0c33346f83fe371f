// A recursion along the diagonals of a square matrix, y(t, s) = x(t, s) + rate * y(t - 1, s - 1), and its transpose.
#include "batch.h"

namespace qbjax {
namespace {

class Diagonals {
 public:
  Diagonals(const Call& call, Workspace&) : backward_(call.integer("backward")), size_(call.result(0).rows) {
    require(call.operand(0).type == Type::kDouble && call.operand(1).type == Type::kDouble &&
                call.operand(1).size == size_ * size_ && call.result(0).columns == size_,
            "A recursion along diagonals needs a square matrix of doubles.");
  }

  void operator()(const Draws<double>& draws) const {
    const double rate = *draws.operand(0);
    const Index size = size_, count = size - 1, own = backward_ ? 0 : 1, edge = backward_ ? count : 0;
    for (Index step = 0; step < size; ++step) {
      const Index t = backward_ ? count - step : step;
      const double* x = draws.operand(1) + t * size;
      double* y = draws.result(0) + t * size;
      if (!step) {
        for (Index s = 0; s < size; ++s) y[s] = x[s];
        continue;
      }
      const double* before = backward_ ? y + size + 1 : y - size;
      y[edge] = x[edge];
      Index s = 0;
      for (; s + kWidth <= count; s += kWidth)
        vector_at(y + own + s) = vector_at(x + own + s) + rate * vector_at(before + s);
      for (; s < count; ++s) y[own + s] = x[own + s] + rate * before[s];
    }
  }

 private:
  bool backward_;
  Index size_;
};

const Registration diagonals("diagonals", [](const Call& call) { run_as<Diagonals, double>(Batch(call, 2)); });

}  // namespace
}  // namespace qbjax
