// The first and second derivatives of what a tape has recorded.
//
// One recording serves any number of directions. A result that is not finite counts as a constant.
#pragma once

#include "tape.h"

namespace qbjax::tape {

class Sweeps : public Tape {
 public:
  // Find every matrix's change along the operands' `directions`, and write those of the results if asked to.
  void push(const double* const* directions, double* changes) {
    if (!pushed_) clear(tangents_);  // each direction overwrites all but the constants
    pushed_ = true;
    for (Index k = 0; k < input_count_; ++k) {
      const Input& input = inputs_.data()[k];
      copy_in(input.node.in(tangents_), input.source, directions[input.source.operand]);
    }
    for (Index k = 0; changes && k < result_count_; ++k) changes[k] = 0;
    for (Index k = 0; k < operation_count_; ++k) push(operations_.data()[k], changes);
  }

  // Add to `gradients`, unless that is null, those of the results' sum with these `weights`.
  void pull(const double* weights, double* const* gradients) { sweep_back(adjoints_, weights, gradients); }

  // Add to `changes` those of the gradients of the last `pull`, along the directions of the last `push`.
  void pull_again(const double* weights, double* const* changes) { sweep_back(curvatures_, weights, changes); }

  void begin(const double* const* operands, Index count, bool recording, Elimination<double>& elimination) {
    Tape::begin(operands, count, recording, elimination);
    pushed_ = false;
  }

  // Give the memory back if there is more than so much.
  void trim(Index bytes) {
    if (values_.bytes() + tangents_.bytes() + adjoints_.bytes() + curvatures_.bytes() + operations_.bytes() > bytes) {
      for (Store<double>* plane : {&values_, &tangents_, &adjoints_, &curvatures_, &scratch_}) plane->release();
      operations_.release();
    }
  }

 private:
  bool counts(const Operation& op) const { return abs(result(op.result)) < kInfinity; }

  void clear(Store<double>& plane) { std::memset(plane.reserve(used_), 0, used_ * sizeof(double)); }

  // c += sign * a b, where any of the three may be flipped.
  __attribute__((noinline)) void accumulate(const View& c, double sign, const View& a, const View& b) {
    const View plain = c.flipped ? c.t() : c;
    multiply_views(plain, &plain, sign, c.flipped ? b.t() : a, c.flipped ? a.t() : b, scratch_);
  }

  static void accumulate(const View& c, double weight, const View& a) { add(c, c, weight, a); }

  void push(const Operation& op, double* changes) {
    const auto change = [&](const Node& x) { return x.in(tangents_); };
    switch (op.kind) {
      case Kind::kProduct: {
        const View start = change(op.d ? op.d : op.c);
        multiply_views(change(op.c), op.d ? &start : nullptr, op.weight, change(op.a), value(op.b), scratch_);
        accumulate(change(op.c), op.weight, value(op.a), change(op.b));
        break;
      }
      case Kind::kSum:
        add(change(op.c), change(op.a), op.weight, change(op.b));
        break;
      case Kind::kSelection:
        select(change(op.c), nullptr, change(op.a), value(op.b));
        break;
      case Kind::kInverse: {
        const View work = change(op.d);
        multiply_views(work, nullptr, 1, change(op.a), value(op.c), scratch_);
        multiply_views(change(op.c), nullptr, -1, value(op.c), work, scratch_);
        double trace = 0;
        for (Index i = 0; i < work.rows; ++i) trace += work(i, i);
        change(op.b)(0, 0) = trace;
        break;
      }
      case Kind::kScore:
        if (changes && counts(op)) {
          changes[op.result] += op.weight * (dot(change(op.a), value(op.b)) + dot(value(op.a), change(op.b)));
        }
        break;
      case Kind::kReport:
        if (changes && counts(op)) add_entries(changes + op.result, op.weight, change(op.a));
        break;
    }
    if (op.symmetric) symmetrize(change(op.c), scratch_);
  }

  void sweep_back(Store<double>& plane, const double* weights, double* const* gradients) {
    clear(plane);
    for (Index k = operation_count_ - 1; k >= 0; --k) pull(operations_.data()[k], plane, weights);
    for (Index k = 0; gradients && k < input_count_; ++k) {
      const auto& [node, source] = inputs_.data()[k];
      const View from = node.in(plane);
      for (Index i = 0; i < from.rows; ++i) {
        for (Index j = 0; j < from.columns; ++j) {
          gradients[source.operand][source.first + i * source.down + j * source.across] += from(i, j);
        }
      }
    }
  }

  // The second sweep is the first one's derivative. It has the same terms in its own plane, and by the product rule
  // one more for each value that they hold, with that value's change and the first sweep's adjoint.
  void pull(const Operation& op, const Store<double>& plane, const double* weights) {
    const bool second = &plane == &curvatures_;
    const auto own = [&](const Node& x) { return x.in(plane); };
    const auto first = [&](const Node& x) { return x.in(adjoints_); };
    const auto change = [&](const Node& x) { return x.in(tangents_); };
    if (op.symmetric) symmetrize(own(op.c), scratch_);
    switch (op.kind) {
      case Kind::kProduct:
        if (op.d) accumulate(own(op.d), 1, own(op.c));
        accumulate(own(op.a), op.weight, own(op.c), value(op.b).t());
        accumulate(own(op.b), op.weight, value(op.a).t(), own(op.c));
        if (second) {
          accumulate(own(op.a), op.weight, first(op.c), change(op.b).t());
          accumulate(own(op.b), op.weight, change(op.a).t(), first(op.c));
        }
        break;
      case Kind::kSum:
        accumulate(own(op.a), 1, own(op.c));
        accumulate(own(op.b), op.weight, own(op.c));
        break;
      case Kind::kSelection: {
        const View a = own(op.a);
        select(a, &a, own(op.c), value(op.b));
        break;
      }
      case Kind::kInverse: {
        const View work = own(op.d);
        accumulate(work, -1, own(op.c), value(op.c).t());
        if (second) accumulate(work, -1, first(op.c), change(op.c).t());
        for (Index i = 0; i < work.rows; ++i) work(i, i) += own(op.b)(0, 0);
        accumulate(own(op.a), 1, value(op.c).t(), work);
        if (second) accumulate(own(op.a), 1, change(op.c).t(), first(op.d));
        break;
      }
      case Kind::kScore:
        if (counts(op)) {
          accumulate(own(op.a), op.weight * weights[op.result], second ? change(op.b) : value(op.b));
          accumulate(own(op.b), op.weight * weights[op.result], second ? change(op.a) : value(op.a));
        }
        break;
      case Kind::kReport:
        if (!second && counts(op)) {
          const View a = own(op.a);
          for (Index i = 0; i < a.rows; ++i) {
            for (Index j = 0; j < a.columns; ++j) a(i, j) += op.weight * weights[op.result + i * a.columns + j];
          }
        }
        break;
    }
  }

  Store<double> tangents_, adjoints_, curvatures_;
  bool pushed_ = false;
};

}  // namespace qbjax::tape
