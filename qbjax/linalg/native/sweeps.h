// The first and second derivatives of what a tape has recorded.
//
// One recording serves any number of directions. A result that is not finite counts as a constant.
#pragma once

#include "tape.h"

namespace qbjax::tape {

template <class T>
class Sweeps : public Tape<T> {
  using Base = Tape<T>;
  using Base::input_count_, Base::inputs_, Base::operation_count_, Base::operations_, Base::result_count_;
  using Base::scratch_, Base::used_, Base::values_;

 public:
  using Base::result, Base::value;

  // Find every matrix's change along the operands' `directions`, and write those of the results if asked to.
  void push(const T* const* directions, T* changes) {
    if (!pushed_) clear(tangents_);  // each direction overwrites all but the constants
    pushed_ = true;
    for (Index k = 0; k < input_count_; ++k) {
      const Input& input = inputs_.data()[k];
      copy_in(input.node.in(tangents_), input.source, directions[input.source.operand]);
    }
    for (Index k = 0; changes && k < result_count_; ++k) changes[k] = T{};
    for (Index k = 0; k < operation_count_; ++k) push(operations_.data()[k], changes);
    for (Index k = 0; changes && k < result_count_; ++k) changes[k] = counts(k) ? changes[k] : T{};
  }

  // Add to `gradients`, unless that is null, those of the results' sum with these `weights`.
  void pull(const T* weights, T* const* gradients) { sweep_back(adjoints_, weights, gradients); }

  // Add to `changes` those of the gradients of the last `pull`, along the directions of the last `push`.
  void pull_again(const T* weights, T* const* changes) { sweep_back(curvatures_, weights, changes); }

  void begin(const T* const* operands, Index count, bool recording, Elimination<T>& elimination) {
    Base::begin(operands, count, recording, elimination);
    pushed_ = false;
  }

  // Give the memory back if there is more than so much.
  void trim(Index bytes) {
    if (values_.bytes() + tangents_.bytes() + adjoints_.bytes() + curvatures_.bytes() + operations_.bytes() > bytes) {
      for (Store<T>* plane : {&values_, &tangents_, &adjoints_, &curvatures_, &scratch_}) plane->release();
      operations_.release();
    }
  }

 private:
  Mask<T> counts(Index k) const { return abs(result(k)) < kInfinity; }

  void clear(Store<T>& plane) { std::memset(plane.reserve(used_), 0, used_ * sizeof(T)); }

  // c += sign * a b, where any of the three may be flipped.
  __attribute__((noinline)) void accumulate(const View<T>& c, double sign, const View<T>& a, const View<T>& b) {
    const View<T> plain = c.flipped ? c.t() : c;
    multiply_views<T>(plain, &plain, sign, c.flipped ? b.t() : a, c.flipped ? a.t() : b, scratch_);
  }

  template <class Weight>
  static void accumulate(const View<T>& c, Weight weight, const View<T>& a) {
    add(c, c, weight - T{}, a);
  }

  void push(const Operation& op, T* changes) {
    const auto change = [&](const Node& x) { return x.in(tangents_); };
    switch (op.kind) {
      case Kind::kProduct: {
        const View<T> start = change(op.d ? op.d : op.c);
        multiply_views<T>(change(op.c), op.d ? &start : nullptr, op.weight, change(op.a), value(op.b), scratch_);
        accumulate(change(op.c), op.weight, value(op.a), change(op.b));
        break;
      }
      case Kind::kSum:
        add(change(op.c), change(op.a), splat<T>(op.weight), change(op.b));
        break;
      case Kind::kSelection:
        select<T>(change(op.c), nullptr, change(op.a), value(op.b));
        break;
      case Kind::kInverse: {
        const View<T> work = change(op.d);
        multiply_views<T>(work, nullptr, 1, change(op.a), value(op.c), scratch_);
        multiply_views<T>(change(op.c), nullptr, -1, value(op.c), work, scratch_);
        T trace{};
        for (Index i = 0; i < work.rows; ++i) trace += work(i, i);
        change(op.b)(0, 0) = trace;
        break;
      }
      case Kind::kScore:
        if (changes) {
          changes[op.result] += op.weight * (dot(change(op.a), value(op.b)) + dot(value(op.a), change(op.b)));
        }
        break;
      case Kind::kReport:
        if (changes) add_entries(changes + op.result, op.weight, change(op.a));
        break;
    }
    if (op.symmetric) symmetrize(change(op.c), scratch_);
  }

  void sweep_back(Store<T>& plane, const T* weights, T* const* gradients) {
    clear(plane);
    for (Index k = operation_count_ - 1; k >= 0; --k) pull(operations_.data()[k], plane, weights);
    for (Index k = 0; gradients && k < input_count_; ++k) {
      const auto& [node, source] = inputs_.data()[k];
      const View<T> from = node.in(plane);
      for (Index i = 0; i < from.rows; ++i) {
        for (Index j = 0; j < from.columns; ++j) {
          gradients[source.operand][source.first + i * source.down + j * source.across] += from(i, j);
        }
      }
    }
  }

  // The second sweep is the first one's derivative. It has the same terms in its own plane, and by the product rule
  // one more for each value that they hold, with that value's change and the first sweep's adjoint.
  void pull(const Operation& op, const Store<T>& plane, const T* weights) {
    const bool second = &plane == &curvatures_;
    const auto own = [&](const Node& x) { return x.in(plane); };
    const auto first = [&](const Node& x) { return x.in(adjoints_); };
    const auto change = [&](const Node& x) { return x.in(tangents_); };
    const auto weight_of = [&](Index k) { return counts(k) ? op.weight * weights[k] : T{}; };
    if (op.symmetric) symmetrize(own(op.c), scratch_);
    switch (op.kind) {
      case Kind::kProduct:
        if (op.d) accumulate(own(op.d), 1.0, own(op.c));
        accumulate(own(op.a), op.weight, own(op.c), value(op.b).t());
        accumulate(own(op.b), op.weight, value(op.a).t(), own(op.c));
        if (second) {
          accumulate(own(op.a), op.weight, first(op.c), change(op.b).t());
          accumulate(own(op.b), op.weight, change(op.a).t(), first(op.c));
        }
        break;
      case Kind::kSum:
        accumulate(own(op.a), 1.0, own(op.c));
        accumulate(own(op.b), op.weight, own(op.c));
        break;
      case Kind::kSelection: {
        const View<T> a = own(op.a);
        select(a, &a, own(op.c), value(op.b));
        break;
      }
      case Kind::kInverse: {
        const View<T> work = own(op.d);
        accumulate(work, -1, own(op.c), value(op.c).t());
        if (second) accumulate(work, -1, first(op.c), change(op.c).t());
        for (Index i = 0; i < work.rows; ++i) work(i, i) += own(op.b)(0, 0);
        accumulate(own(op.a), 1, value(op.c).t(), work);
        if (second) accumulate(own(op.a), 1, change(op.c).t(), first(op.d));
        break;
      }
      case Kind::kScore:
        if (any(counts(op.result))) {
          accumulate(own(op.a), weight_of(op.result), second ? change(op.b) : value(op.b));
          accumulate(own(op.b), weight_of(op.result), second ? change(op.a) : value(op.a));
        }
        break;
      case Kind::kReport:
        if (!second) {
          const View<T> a = own(op.a);
          for (Index i = 0; i < a.rows; ++i) {
            for (Index j = 0; j < a.columns; ++j) a(i, j) += weight_of(op.result + i * a.columns + j);
          }
        }
        break;
    }
  }

  Store<T> tangents_, adjoints_, curvatures_;
  bool pushed_ = false;
};

}  // namespace qbjax::tape
