// Linear systems, by Gaussian elimination with partial pivoting. Each lane has pivots of its own.
#pragma once

#include "matrix.h"

namespace qbjax {

template <class T>
class Elimination {
 public:
  // For systems of up to `size` equations.
  Elimination(Workspace& space, Index size);

  // Overwrites b with the solution of a x = b, and destroys a. It writes whole vectors to both.
  void solve(const Matrix<T>& a, const Matrix<T>& b);

  // Clears the first `count` columns of the table below its diagonal, where it leaves numbers of no meaning. It skips
  // the rows that are zero there already, so a sparse table costs little.
  void triangulate(const Matrix<T>& table, Index count);

  // Of the last system or table. Both are of absolute values, and NaN if a pivot is.
  T smallest_pivot() const;
  T log_determinant() const;

 private:
  // The multipliers have a matrix of their own, so that a row's update may start at a whole vector.
  Matrix<T> lower_;
  T* pivots_;
  Index size_ = 0;
};

}  // namespace qbjax
