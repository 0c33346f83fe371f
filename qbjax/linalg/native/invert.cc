// The inverse of a matrix, and the log of the size of its determinant.
#include "batch.h"
#include "elimination.h"

namespace qbjax {
namespace {

template <class T>
class Invert {
 public:
  Invert(const Call& call, Workspace& space)
      : size_(call.operand(0).rows),
        matrix_(space, size_, size_),
        inverse_(space, size_, size_),
        elimination_(space, size_) {}

  void operator()(const Draws<T>& draws) {
    draws.read(0, matrix_);
    set_identity(inverse_);
    elimination_.solve(matrix_, inverse_);
    draws.write(0, inverse_);
    draws.write_number(1, elimination_.log_determinant());
  }

 private:
  Index size_;
  Matrix<T> matrix_, inverse_;
  Elimination<T> elimination_;
};

const Registration invert("invert", [](const Call& call) { run<Invert>(call, call.operand(0).rows <= 32); });

}  // namespace
}  // namespace qbjax
