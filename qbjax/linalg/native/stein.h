// The Stein equation X = left X right + C, by repeated squaring, as in stein.py.
#pragma once

#include "matrix.h"

namespace qbjax {

template <class T>
class Stein {
 public:
  Stein(Workspace& space, Index rows, Index columns);

  // Fill these in, and then call `prepare`, which may change them.
  const Matrix<T>& left() const { return lefts_[0]; }
  const Matrix<T>& right() const { return rights_[0]; }

  // Computes the powers, which any number of right-hand sides can then share.
  void prepare();
  // Overwrites C with X. It writes whole vectors.
  void solve(const Matrix<T>& c) const;

 private:
  static constexpr int kMostSteps = 50;

  Workspace& space_;
  Matrix<T> lefts_[kMostSteps + 1], rights_[kMostSteps + 1], half_;
  int steps_ = 0;
};

}  // namespace qbjax
