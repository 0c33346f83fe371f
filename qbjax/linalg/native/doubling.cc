#include "doubling.h"

namespace qbjax {

template <class T>
Doubling<T>::Doubling(Workspace& space, Index states, Index forward)
    : e(space, states, states),
      y(space, states, forward),
      x(space, forward, states),
      f(space, forward, forward),
      limit(space, forward, states),
      identity_(space, states, states),
      pivoted_(space, states, states),
      solved_(space, states, padded<T>(states) + forward),
      next_e_(space, states, states),
      next_f_(space, forward, forward),
      by_x_(space, forward, max(states, forward)),
      elimination_(space, states) {
  set_identity(identity_);
}

template <class T>
void Doubling<T>::step() {
  const Index states = e.rows, forward = f.rows;
  const Matrix<T> by_lag = solved_.column_block(0, states), by_lead = solved_.column_block(padded<T>(states), forward);
  multiply_subtract(pivoted_, identity_, y, x);
  copy(by_lag, e);
  multiply(by_lead, y, f);
  elimination_.solve(pivoted_, solved_);

  multiply(next_e_, e, by_lag);
  multiply_add(y, y, e, by_lead);
  const Matrix<T> x_lead = by_x_.column_block(0, forward), x_lag = by_x_.column_block(0, states);
  multiply_add(x_lead, f, x, by_lead);
  multiply(next_f_, f, x_lead);
  multiply(x_lag, x, by_lag);
  multiply_add(x, x, f, x_lag);
  swap(e, next_e_);
  swap(f, next_f_);
}

template <class T>
Ending<T> Doubling<T>::run(Mask<T> wanted) {
  constexpr int kMostSteps = 44;
  Ending<T> ending{};
  // A lane that has stopped goes on computing, but its results have been put aside.
  Mask<T> running = !Mask<T>{};
  for (int count = 0;; ++count) {
    const Ending<T> now{splat<T>(count), largest(e), largest(f), T{}};
    Mask<T> continues =
        running & wanted & (!now.converged()) & (now.backward <= kDiverged) & (now.forward <= kDiverged);
    if (count == kMostSteps) continues = Mask<T>{};
    if (const Mask<T> stops = running & (!continues); any(stops)) {
      ending = {stops ? now.steps : ending.steps, stops ? now.backward : ending.backward,
                stops ? now.forward : ending.forward, stops ? largest(y) : ending.y};
      copy_where(stops, limit, x);
    }
    if (!any(running = continues)) return ending;
    step();
  }
}

namespace {

// Clears column k below the diagonal by a Householder reflection, which it applies to the columns on its right.
template <class T>
void reflect(const Matrix<T>& table, Index k) {
  T squares{};
  for (Index i = k; i < table.rows; ++i) squares += table(i, k) * table(i, k);
  const T norm = each_lane(squares, [](double x) { return __builtin_sqrt(x); });
  const T weight = squares > 0 ? 1 / (squares + norm * abs(table(k, k))) : T{};
  table(k, k) += table(k, k) < 0 ? -norm : norm;
  for (Index j = k + 1; j < table.columns; ++j) {
    T along{};
    for (Index i = k; i < table.rows; ++i) along += table(i, k) * table(i, j);
    along *= weight;
    for (Index i = k; i < table.rows; ++i) table(i, j) -= along * table(i, k);
  }
}

}  // namespace

// The power is held as a^-1 b. The rotation that triangulates the first block of [a 0 b; -b a 0] leaves the next pair
// [0 a b] in the lower rows.
template <class T>
Mask<T> is_stable(const Matrix<T>& matrix, const Matrix<T>& table) {
  constexpr int kSquarings = 36;
  const Index size = matrix.rows;
  const Matrix<T> a = table.block(size, size, size, size), b = table.block(size, 2 * size, size, size);
  for (Index i = 0; i < size; ++i)
    for (Index j = 0; j < size; ++j) a(i, j) = splat<T>(i == j), b(i, j) = matrix(i, j);
  for (int count = 0; count < kSquarings; ++count) {
    for (Index i = 0; i < size; ++i)
      for (Index j = 0; j < size; ++j) {
        table(i, j) = a(i, j), table(i, size + j) = T{}, table(i, 2 * size + j) = b(i, j);
        table(size + i, j) = -b(i, j), b(i, j) = T{};
      }
    for (Index k = 0; k < size; ++k) reflect(table, k);
  }
  return largest(b) < 1e-100;
}

template class Doubling<double>;
template class Doubling<Lanes>;
template bool is_stable(const Matrix<double>&, const Matrix<double>&);
template LaneMask is_stable(const Matrix<Lanes>&, const Matrix<Lanes>&);

}  // namespace qbjax
