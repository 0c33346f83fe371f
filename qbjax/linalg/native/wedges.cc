// The dense system for the wedges of a stacked system, and the solve that uses it. linalg/wedges.py states both.
#include "batch.h"
#include "large_lu.h"

namespace qbjax {
namespace {

enum Operand { kInverse, kLead, kLag, kTerminal, kFactors, kWeights, kBasis, kEnds, kDecay, kLU, kOrder, kRight };

// Some rows of the dense system read the waves of one variable, with these weights times a factor.
struct Term {
  Index first, rows, variable;
  double factor;
  const double* weights;
};

// sum += factor * a * b, or with the conjugate of b. Each has `width` real parts and then the imaginary ones.
inline void add_product(double* sum, double factor, const double* a, const double* b, Index width, bool conjugate) {
  const double sign = conjugate ? -factor : factor;
  for (Index j = 0; j < width; j += kWidth) {
    const Lanes x = vector_at(a + j), y = vector_at(a + width + j);
    const Lanes u = factor * vector_at(b + j), v = sign * vector_at(b + width + j);
    vector_at(sum + j) += x * u - y * v;
    vector_at(sum + width + j) += x * v + y * u;
  }
}

inline void clear(double* x, Index count) { __builtin_memset(x, 0, count * sizeof(double)); }
inline void transfer(double* to, const double* from, Index count) {
  __builtin_memcpy(to, from, count * sizeof(double));
}

class Wedges {
 protected:
  Wedges(const Call& call, Workspace& space, const Array& lu, const Array& order)
      : n_(call.operand(kLead).rows),
        periods_(call.operand(kDecay).size),
        width_(call.operand(kBasis).columns),
        both_(2 * width_),
        real_((periods_ + 1) / 2),
        rows_(call.integers("rows")),
        outputs_(call.integers("outputs")),
        inputs_(call.integers("inputs")),
        lagging_(call.integers("lagging")),
        leading_(call.integers("leading")),
        seam_(lagging_.size + leading_.size),
        size_(rows_.size * periods_ + seam_),
        stride_(lu.columns),
        terms_(space.array<Term>(rows_.size + inputs_.size / 3 + (rows_.size + 2 * seam_) * n_)),
        blips_(space, 2, both_) {
    const Index maps = call.operand(kFactors).size;
    for (int k = 0; k <= kDecay; ++k) require(call.operand(k).type == Type::kDouble, "Wedges need doubles.");
    require(width_ % kLargePanel == 0 && width_ >= real_ && call.operand(kInverse).size == n_ * n_ * both_ &&
                call.operand(kLead).size == n_ * n_ && call.operand(kLag).size == n_ * n_ &&
                call.operand(kTerminal).size == n_ * n_ && call.operand(kWeights).size == maps * periods_ * both_ &&
                call.operand(kBasis).size == periods_ * both_ && call.operand(kEnds).size == 3 * both_ &&
                lu.type == Type::kDouble && lu.rows == size_ && stride_ >= size_ && stride_ % kLargePanel == 0 &&
                order.type == Type::kInt32 && order.size == size_ && outputs_.size == rows_.size,
            "The arrays of the wedges do not fit each other.");
    const auto within = [](Index k, Index count) { require(0 <= k && k < count, "A wedge's index is out of range."); };
    for (Index k = 0; k < rows_.size; ++k) within(rows_[k], n_), within(outputs_[k], n_);
    for (Index k = 0; k < seam_; ++k) within(seam_row(k), n_);
    for (Index k = 0; k + 2 < inputs_.size; k += 3)
      within(inputs_[k], rows_.size), within(inputs_[k + 1], n_), within(inputs_[k + 2], maps);
  }

  Index seam_row(Index k) const { return k < lagging_.size ? lagging_[k] : leading_[k - lagging_.size]; }
  const double* blip(Index k) const { return blips_.row(k >= lagging_.size); }
  const double* inverse(Index variable, Index row) const { return inverse_ + (variable * n_ + row) * both_; }

  // The terms come in the order of their rows.
  void prepare(const Draws<double>& draws) {
    inverse_ = draws.operand(kInverse), basis_ = draws.operand(kBasis), shares_ = draws.operand(kEnds);
    decay_ = draws.operand(kDecay), count_ = 0;
    for (Index block = 0; block < rows_.size; ++block) {
      terms_[count_++] = {block * periods_, periods_, outputs_[block], 1, basis_};
      for (Index k = 0; k + 2 < inputs_.size; k += 3)
        if (const Index map = inputs_[k + 2]; inputs_[k] == block)
          terms_[count_++] = {block * periods_, periods_, inputs_[k + 1], draws.operand(kFactors)[map],
                              draws.operand(kWeights) + map * periods_ * both_};
      add_terminal(draws, rows_[block], (block + 1) * periods_ - 1);
    }
    for (Index k = 0; k < seam_; ++k) {
      const bool lags = k < lagging_.size;
      const double* slopes = draws.operand(lags ? kLag : kLead) + seam_row(k) * n_;
      for (Index v = 0; v < n_; ++v)
        if (slopes[v] != 0) terms_[count_++] = {size_ - seam_ + k, 1, v, -slopes[v], shares_ + (lags ? 1 : 2) * both_};
      if (!lags) add_terminal(draws, seam_row(k), size_ - seam_ + k);
    }
    for (Index end = 0; end < 2; ++end)
      for (Index j = 0, t = end * (periods_ - 1); j < both_; ++j)
        blips_(end, j) = basis_[t * both_ + j] * shares_[j] * decay_[t];
  }

  void add_terminal(const Draws<double>& draws, Index row, Index place) {
    const double* slopes = draws.operand(kTerminal) + row * n_;
    for (Index v = 0; v < n_; ++v)
      if (slopes[v] != 0) terms_[count_++] = {place, 1, v, slopes[v], basis_ + (periods_ - 1) * both_};
  }

  Index n_, periods_, width_, both_, real_;
  Integers rows_, outputs_, inputs_, lagging_, leading_;
  Index seam_, size_, stride_, count_ = 0;
  Term* terms_;
  Matrix<double> blips_;
  const double *inverse_ = nullptr, *basis_ = nullptr, *shares_ = nullptr, *decay_ = nullptr;
};

class WedgeFactors : Wedges {
 public:
  WedgeFactors(const Call& call, Workspace& space)
      : Wedges(call, space, call.result(0), call.result(1)),
        line_(space.array<double>(both_)),
        effects_(space, seam_, both_),
        across_(space, both_, seam_),
        at_seam_(space, size_, seam_) {}

  void operator()(const Draws<double>& draws) {
    prepare(draws);
    const Matrix<double> a{draws.result(0), size_, size_, stride_};
    find_seam_columns();
    const Term *term = terms_, *end = terms_ + count_;
    for (Index i = 0; i < size_; ++i) {
      while (term != end && term->first + term->rows <= i) ++term;
      for (Index block = 0; block < rows_.size; ++block) {
        clear(line_, both_);
        for (const Term* t = term; t != end && t->first <= i; ++t)
          add_product(line_, t->factor, t->weights + (i - t->first) * both_, inverse(t->variable, rows_[block]), width_,
                      true);
        transfer(&a(i, block * periods_), line_, real_);
        transfer(&a(i, block * periods_ + real_), line_ + width_, periods_ - real_);
      }
      for (Index j = size_ - seam_; j < stride_; ++j)
        a(i, j) = j < size_ ? at_seam_(i, j - size_ + seam_) + (i == j) : 0;
    }
    factorise_large(a, draws.result<std::int32_t>(1));
  }

 private:
  void find_seam_columns() const {
    if (!seam_) return;
    fill(at_seam_, 0);
    for (const Term* t = terms_; t != terms_ + count_; ++t) {
      fill(effects_, 0);
      for (Index k = 0; k < seam_; ++k)
        add_product(effects_.row(k), t->factor, inverse(t->variable, seam_row(k)), blip(k), width_, false);
      const Matrix<double> rows = at_seam_.row_block(t->first, t->rows);
      if (t->rows == 1 || 2 * seam_ <= kWidth) {
        for (Index i = 0; i < t->rows; ++i)
          for (Index k = 0; k < seam_; ++k) rows(i, k) += dot_product(t->weights + i * both_, effects_.row(k), both_);
      } else {
        transpose(across_, effects_);
        multiply_add(rows, rows, Factor<double>(t->weights, both_, 1), across_);
      }
    }
  }

  double* line_;
  Matrix<double> effects_, across_, at_seam_;
};

class WedgeSolve : Wedges {
 public:
  WedgeSolve(const Call& call, Workspace& space)
      : Wedges(call, space, call.operand(kLU), call.operand(kOrder)),
        transposed_(call.integer("transposed")),
        columns_(call.result(0).size / (n_ * periods_)),
        paths_(space, n_, periods_),
        forcing_(space, n_, both_),
        waves_(space, n_, both_),
        across_(space, both_, n_),
        by_period_(space, periods_, n_),
        wanted_(space.array<double>(size_)),
        wedges_(space.array<double>(size_)) {
    require(call.operand(kRight).type == Type::kDouble && call.operand(kRight).size == columns_ * n_ * periods_ &&
                call.result(0).size == call.operand(kRight).size,
            "The right-hand sides of the wedges have the wrong size.");
  }

  void operator()(const Draws<double>& draws) {
    if (draws.fresh) prepare(draws);
    lu_ = {const_cast<double*>(draws.operand(kLU)), size_, size_, stride_};
    order_ = draws.operand<std::int32_t>(kOrder);
    for (Index i = 0; i < size_; ++i) require(0 <= order_[i] && order_[i] < size_, "A row's place is out of range.");
    for (Index k = 0, size = n_ * periods_; k < columns_; ++k) {
      const double* right = draws.operand(kRight) + k * size;
      transposed_ ? backward(right, draws.result(0) + k * size) : forward(right, draws.result(0) + k * size);
    }
  }

 private:
  void forward(const double* right, double* x) const {
    to_waves(forcing_, right, true);
    fill(waves_, 0);
    respond(waves_, forcing_, false);
    clear(wanted_, size_);
    for (Index block = 0; block < rows_.size; ++block)
      transfer(wanted_ + block * periods_, right + rows_[block] * periods_, periods_);
    for (const Term* t = terms_; t != terms_ + count_; ++t)
      for (Index i = 0; i < t->rows; ++i)
        wanted_[t->first + i] -= t->factor * dot_product(t->weights + i * both_, waves_.row(t->variable), both_);
    solve_large(lu_, order_, false, wanted_, wedges_);
    fill(forcing_, 0);
    for (Index block = 0; block < rows_.size; ++block) {
      transfer(forcing_.row(rows_[block]), wedges_ + block * periods_, real_);
      transfer(forcing_.row(rows_[block]) + width_, wedges_ + block * periods_ + real_, periods_ - real_);
    }
    for (Index k = 0; k < seam_; ++k)
      subtract_multiple(forcing_.row(seam_row(k)), -wedges_[size_ - seam_ + k], blip(k), both_);
    respond(waves_, forcing_, false);
    to_paths(x, waves_, false);
  }

  void backward(const double* left, double* x) const {
    to_waves(waves_, left, false);
    fill(forcing_, 0);
    respond(forcing_, waves_, true);
    for (Index block = 0; block < rows_.size; ++block) {
      transfer(wedges_ + block * periods_, forcing_.row(rows_[block]), real_);
      transfer(wedges_ + block * periods_ + real_, forcing_.row(rows_[block]) + width_, periods_ - real_);
    }
    for (Index k = 0; k < seam_; ++k)
      wedges_[size_ - seam_ + k] = dot_product(forcing_.row(seam_row(k)), blip(k), both_);
    solve_large(lu_, order_, true, wedges_, wanted_);
    fill(waves_, 0);
    for (const Term* t = terms_; t != terms_ + count_; ++t)
      for (Index i = 0; i < t->rows; ++i)
        subtract_multiple(waves_.row(t->variable), t->factor * wanted_[t->first + i], t->weights + i * both_, both_);
    respond(forcing_, waves_, true);
    to_paths(x, forcing_, true);
    for (Index block = 0; block < rows_.size; ++block)
      subtract_multiple(x + rows_[block] * periods_, -1, wanted_ + block * periods_, periods_);
  }

  // Adds the inverse times `from`, or its conjugate transpose times that. Most rows of a shock's forcing are zero.
  void respond(const Matrix<double>& sum, const Matrix<double>& from, bool adjoint) const {
    for (Index j = 0; j < n_; ++j) {
      if (largest(from.row_block(j, 1)) == 0) continue;
      for (Index i = 0; i < n_; ++i)
        add_product(sum.row(i), 1, from.row(j), adjoint ? inverse(j, i) : inverse(i, j), width_, adjoint);
    }
  }

  // With `weighted` these are the paths' coefficients, and otherwise the transpose of `to_paths`.
  void to_waves(const Matrix<double>& waves, const double* x, bool weighted) const {
    Index used = 1;  // a shock fills only the first period, and a target only a few
    for (Index v = 0; v < n_; ++v)
      for (Index t = 0; t < periods_; ++t) {
        paths_(v, t) = x[v * periods_ + t] * (weighted ? decay_[t] : 1);
        if (t >= used && paths_(v, t) != 0) used = t + 1;
      }
    multiply(waves, paths_, Matrix<double>{const_cast<double*>(basis_), used, both_, both_});
    if (weighted) weigh(waves);
  }

  void to_paths(double* x, const Matrix<double>& waves, bool weighted) const {
    if (weighted) weigh(waves);
    transpose(across_, waves);
    multiply(by_period_, Factor<double>(basis_, both_, 1), across_);
    for (Index v = 0; v < n_; ++v)
      for (Index t = 0; t < periods_; ++t) x[v * periods_ + t] = by_period_(t, v) * (weighted ? decay_[t] : 1);
  }

  void weigh(const Matrix<double>& waves) const {
    for (Index v = 0; v < n_; ++v)
      for (Index j = 0; j < both_; j += kWidth) vector_at(waves.row(v) + j) *= vector_at(shares_ + j);
  }

  bool transposed_;
  Index columns_;
  Matrix<double> paths_, forcing_, waves_, across_, by_period_, lu_;
  double *wanted_, *wedges_;
  const std::int32_t* order_ = nullptr;
};

const Registration wedge_factors("wedge_factors",
                                 [](const Call& call) { run_as<WedgeFactors, double>(Batch(call, kLU)); });
const Registration wedge_solve("wedge_solve",
                               [](const Call& call) { run_as<WedgeSolve, double>(Batch(call, kRight)); });

}  // namespace
}  // namespace qbjax
