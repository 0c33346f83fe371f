// The structure-preserving doubling iteration. doubling.py explains it, and has the same constants.
#pragma once

#include "elimination.h"

namespace qbjax {

constexpr double kVanished = 1e-6, kDiverged = 1e20;

// Where each draw's iteration stopped.
template <class T>
struct Ending {
  T steps, backward, forward, y;  // the last three are the sizes of E, F and Y

  Mask<T> converged() const {
    constexpr double kNegligibleUpdate = 1e-14;
    return (backward < kVanished) & (forward < kVanished) & (backward * forward < kNegligibleUpdate);
  }
};

template <class T>
class Doubling {
 public:
  Doubling(Workspace& space, Index states, Index forward);

  // Iterates from e, y, x and f in the draws that are `wanted`, and leaves the limit of X in `limit`.
  Ending<T> run(Mask<T> wanted);

  Matrix<T> e, y, x, f, limit;

 private:
  void step();

  Matrix<T> identity_, pivoted_, solved_, next_e_, next_f_, by_x_;
  Elimination<T> elimination_;
};

// Whether every eigenvalue lies inside the unit circle, even a repeated one that is very near it, as `is_stable` in
// stein.py finds it. `table` is scratch space, with twice the matrix's rows and three times its columns.
template <class T>
Mask<T> is_stable(const Matrix<T>& matrix, const Matrix<T>& table);

}  // namespace qbjax
