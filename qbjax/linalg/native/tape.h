// Computes with matrices of T, and can record the operations so that sweeps.h differentiates them.
//
// The padding of every matrix here is zero, so sums may run over whole vectors.
#pragma once

#include <cstring>
#include <initializer_list>

#include "elimination.h"
#include "views.h"

namespace qbjax::tape {

// A place on the tape. The matrix's value and each of its derivatives are at that place in planes of their own.
struct Node {
  Index at = -1;
  int rows = 0, columns = 0, stride = 0;
  bool flipped = false;

  explicit operator bool() const { return at >= 0; }
  Node t() const { return {at, rows, columns, stride, !flipped}; }
  Node slice(Index first, Index count, int step = 1) const {
    return {at + first * stride, static_cast<int>(count), columns, stride * step, false};
  }
  template <class T>
  View<T> in(const Store<T>& plane) const {
    return {{plane.data() + at, rows, columns, stride}, flipped};
  }
};

// Where a matrix lies in one of the call's operands.
struct Source {
  int operand;
  Index first, down, across;
};

struct Input {
  Node node;
  Source source;
};

enum class Kind { kProduct, kSum, kSelection, kInverse, kScore, kReport };

// The methods of `Tape` say what a, b and d are. It makes c, or adds to the results from `result` on.
struct Operation {
  Kind kind;
  bool symmetric;
  double weight;
  Node c, a, b, d;
  Index result;
};

template <class T>
void copy_in(const View<T>& to, const Source source, const T* operand) {
  for (Index i = 0, rows = to.rows, columns = to.columns; i < rows && columns; ++i) {
    const T* from = operand + source.first + i * source.down;
    T* row = to.row(i);
    to.vectors(i)[to.width() - 1] = Vec{};
    for (Index j = 0; j < columns; ++j) row[j] = from[j * source.across];
  }
}

template <class T>
class Tape {
 public:
  struct Inverse {
    Node matrix, log_size;
  };

  // Forget the last computation. The next one reads `operands`, adds to `count` results that start at zero, and
  // inverts by `elimination`.
  void begin(const T* const* operands, Index count, bool recording, Elimination<T>& elimination) {
    operands_ = operands, result_count_ = count, recording_ = recording, elimination_ = &elimination;
    used_ = operation_count_ = input_count_ = 0;
    std::memset(results_.reserve(count), 0, count * sizeof(T));
  }

  // It is valid until the next operation.
  View<T> value(const Node& a) const { return a.in(values_); }
  T& result(Index k) const { return results_.data()[k]; }
  const T* operand(int k) const { return operands_[k]; }

  Node input(Index rows, Index columns, const Source& source) {
    const Node c = allocate(rows, columns);
    copy_in(value(c), source, operands_[source.operand]);
    if (recording_) inputs_.append(input_count_, {c, source});
    return c;
  }

  // A constant, whose entries the caller may then set.
  Node zeros(Index rows, Index columns) {
    const Node c = allocate(rows, columns);
    fill(value(c), 0);
    return c;
  }

  // d + sign * a b. Only these two factors may be flipped, here or elsewhere.
  Node product(const Node& a, const Node& b, const Node& d = {}, int sign = 1) {
    return multiply(a, b, d, sign, false);
  }

  // The symmetric part of that.
  Node symmetric_product(const Node& a, const Node& b, const Node& d = {}, int sign = 1) {
    return multiply(a, b, d, sign, true);
  }

  // a + weight * b.
  Node sum(const Node& a, const Node& b, double weight = 1) {
    const Node c = allocate(a.rows, a.columns);
    add(value(c), value(a), splat<T>(weight), value(b));
    record(Kind::kSum, false, weight, c, a, b);
    return c;
  }

  // The row a, with zeros where the constant row b has them.
  Node selection(const Node& a, const Node& b) {
    const Node c = allocate(1, a.columns);
    select<T>(value(c), nullptr, value(a), value(b));
    record(Kind::kSelection, false, 1, c, a, b);
    return c;
  }

  // The inverse of a, and as b the log of its determinant's size. With a constant row as the `mask`, they are those of
  // the rows and columns at which it is not zero, and the inverse is zero elsewhere. The sweeps work in d.
  Inverse inverse(const Node& a, bool symmetric = false, const Node& mask = {}) {
    const Node c = allocate(a.rows, a.rows), b = zeros(1, 1), d = allocate(a.rows, a.rows);
    copy(value(d), value(a));
    if (mask) blank(value(d), value(mask), 1);
    set_identity(value(c));
    elimination_->solve(value(d), value(c));
    value(b)(0, 0) = elimination_->log_determinant();
    if (mask) blank(value(c), value(mask), 0);
    if (symmetric) symmetrize(value(c), scratch_);
    record(Kind::kInverse, symmetric, 1, c, a, b, d);
    return {c, b};
  }

  // Add to a result `weight` times the sum of the entries' products, and return that sum.
  T score(Index k, double weight, const Node& a, const Node& b) {
    const T total = dot(value(a), value(b));
    result(k) += weight * total;
    record(Kind::kScore, false, weight, {}, a, b, {}, k);
    return total;
  }

  // Add `weight` times the entries of a to the results from k on.
  void report(Index k, double weight, const Node& a) {
    add_entries(&result(k), weight, value(a));
    record(Kind::kReport, false, weight, {}, a, {}, {}, k);
  }

  Index mark() const { return used_; }

  // Unless it is recording, the tape may free all that was made since the `mark` except for the `live` matrices, which
  // it moves. A loop then stays in the processor's cache. They must not be slices.
  void keep_only(Index mark, std::initializer_list<Node*> live) {
    if (recording_ || used_ - mark < kWorthFreeing) return;
    used_ = mark;
    for (Index passed = mark - 1;;) {
      const Node* lowest = nullptr;
      for (const Node* a : live)
        if (a->at > passed && a->rows && a->stride && (!lowest || a->at < lowest->at)) lowest = a;
      if (!lowest) return;
      const Index size = Index{lowest->rows} * lowest->stride;
      passed = lowest->at;
      std::memmove(values_.data() + used_, values_.data() + passed, size * sizeof(T));
      for (Node* a : live) a->at = a->at == passed ? used_ : a->at;
      used_ += size;
    }
  }

 protected:
  Store<T> values_, scratch_, results_;
  Store<Operation> operations_;
  Store<Input> inputs_;
  Index used_ = 0, operation_count_ = 0, input_count_ = 0, result_count_ = 0;

 private:
  static constexpr Index kWorthFreeing = (128 << 10) / sizeof(T);

  Node allocate(Index rows, Index columns) {
    const Node c{used_, static_cast<int>(rows), static_cast<int>(columns), static_cast<int>(padded<T>(columns))};
    values_.reserve(used_ + rows * c.stride, used_);
    used_ += rows * c.stride;
    return c;
  }

  void record(Kind kind, bool symmetric, double weight, const Node& c, const Node& a, const Node& b, const Node& d = {},
              Index k = 0) {
    if (recording_) operations_.append(operation_count_, {kind, symmetric, weight, c, a, b, d, k});
  }

  __attribute__((noinline)) Node multiply(const Node& a, const Node& b, const Node& d, int sign, bool symmetric) {
    const Node c = allocate(a.flipped ? a.columns : a.rows, b.flipped ? b.rows : b.columns);
    const View<T> start = value(d ? d : c);
    multiply_views<T>(value(c), d ? &start : nullptr, sign, value(a), value(b), scratch_);
    if (symmetric) symmetrize(value(c), scratch_);
    record(Kind::kProduct, symmetric, sign, c, a, b, d);
    return c;
  }

  static void blank(const View<T>& a, const View<T>& mask, double diagonal) {
    for (Index i = 0; i < a.rows; ++i) {
      const Mask<T> hidden = mask(0, i) == 0;
      if (!any(hidden)) continue;
      zero_where(hidden, a.row_block(i, 1));
      zero_where(hidden, a.column_block(i, 1));
      a(i, i) = hidden ? splat<T>(diagonal) : a(i, i);
    }
  }

  const T* const* operands_ = nullptr;
  Elimination<T>* elimination_ = nullptr;
  bool recording_ = false;
};

}  // namespace qbjax::tape
