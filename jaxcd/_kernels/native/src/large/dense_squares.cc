// The model of least squares with a dense matrix.
//
// The matrix is stored by rows, which suits a pass over all of it. A sweep needs columns, so each
// is copied out, with the rows' weights, the first time it is needed.
#include "core/widen.h"
#include "large/column_hessian.h"
#include "large/model.h"
#include "linalg/buffer.h"
#include "linalg/products.h"
#include "linalg/vectors.h"

namespace jaxcd::large {
namespace {

class DenseColumns final : public ColumnHessian<DenseColumns> {
 public:
  DenseColumns(Index rows, Threads& threads) : ColumnHessian(rows, 0, threads) {}

  void choose(const Indices& entries, const std::vector<const double*>& all, const Values& ridge) {
    select(entries, ridge, length(entries) * length_);
    columns_.clear();
    for (const Index j : entries) columns_.push_back(all[j]);
  }

  double dot(Index j, const double* v) const { return linalg::dot(columns_[j], v, length_); }

  void add_to(Index j, double factor, double* v) const {
    linalg::add_multiple(factor, columns_[j], v, length_);
  }

  Costs costs() const override {
    const auto column = static_cast<double>(length_);
    return {2 * streamed(column, static_cast<double>(columns_.size())),
            kBlockedCost * (column + 64), rank_, true};
  }

  void fill(const Indices& entries, Index first, double* const* rows) override {
    chosen_.clear();
    for (const Index j : entries) chosen_.push_back(columns_[j]);
    linalg::gram(threads_, chosen_.data(), first, length(entries), length_, rows);
    for (Index a = first; a < length(entries); ++a) rows[a][a] += ridge_[entries[a]];
  }

  double entry(Index i, Index j) const override { return dot(i, columns_[j]); }

 private:
  std::vector<const double*> columns_;
  std::vector<const double*> chosen_;
};

template <class T>
class DenseSquares final : public Model {
 public:
  DenseSquares(const Matrix<T>& matrix, Values own_roots, Values own_ridge, Threads& threads)
      : matrix_(matrix),
        length_(linalg::padded(matrix.rows)),
        threads_(threads),
        hessian_(matrix.rows, threads) {
    squares = true;
    rows = matrix.rows;
    stored = static_cast<double>(matrix.stored());
    roots = std::move(own_roots);
    ridge = std::move(own_ridge);
    storage_.reserve((matrix.columns + 1) * length_);
    std::fill_n(storage_.data(), length_, 0.0);
    columns_.assign(size(), storage_.data());
    std::fill_n(columns_.begin(), matrix.columns, nullptr);
  }

  void apply(const double* v, double* out, double* terms) override {
    missing_.clear();
    for (Index j = 0; j < size(); ++j) {
      if (v[j] != 0 && columns_[j] == nullptr) missing_.push_back(j);
    }
    copy_missing();
    by_columns_.clear();
    for (Index j = 0; j < size(); ++j) by_columns_.add(columns_[j], v[j], std::abs(v[j]));
    by_columns_.evaluate(threads_, rows, out, terms);
  }

  void apply_transpose(const double* v, const double* sizes, double* out, double* terms) override {
    const bool first = diagonal.empty();
    if (first) diagonal.assign(size(), 0);
    by_rows_.clear();
    for (Index i = 0; i < rows; ++i) {
      by_rows_.add(row(i), roots[i] * v[i], roots[i] * sizes[i], roots[i] * roots[i], true);
    }
    by_rows_.evaluate(threads_, matrix_.columns, out, terms, first ? diagonal.data() : nullptr);
    std::fill(out + matrix_.columns, out + size(), 0.0);
    std::fill(terms + matrix_.columns, terms + size(), 0.0);
    if (first) linalg::add_multiple(1, ridge.data(), diagonal.data(), size());
  }

  Hessian& restrict_to(const Indices& entries) override {
    missing_.clear();
    for (const auto j : entries) {
      if (columns_[j] == nullptr) missing_.push_back(j);
    }
    std::sort(missing_.begin(), missing_.end());
    copy_missing();
    hessian_.choose(entries, columns_, ridge);
    return hessian_;
  }

 private:
  const T* row(Index i) const { return matrix_.values + i * matrix_.columns; }

  // Rows `top` to `bottom` of the missing columns from k on, to columns from `to` on. Neighbouring
  // columns are transposed in registers. Returns how many columns it took.
  Index copy_tile(Index k, Index top, Index bottom, double* to) const {
    using linalg::kPack;
    const Index j = missing_[k];
    const bool adjacent = k + kPack <= length(missing_) && missing_[k + kPack - 1] == j + kPack - 1;
    const Index width = adjacent ? kPack : 1;
    for (; adjacent && top + kPack <= bottom; top += kPack) {
      linalg::Pack tile[kPack];
      for (Index i = 0; i < kPack; ++i) tile[i] = roots[top + i] * simd::widen(row(top + i) + j);
      simd::transpose(tile);
      for (Index c = 0; c < kPack; ++c) store(to + c * length_ + top, tile[c]);
    }
    for (Index c = 0; c < width; ++c) {
      for (Index i = top; i < bottom; ++i) to[c * length_ + i] = roots[i] * row(i)[j + c];
    }
    return width;
  }

  // A few rows at a time, so that each line of the cache that is read or written is used whole.
  void copy_missing() {
    if (missing_.empty()) return;
    constexpr Index kHeight = 32;
    const Index count = length(missing_);
    double* const first = storage_.data() + used_ * length_;
    linalg::for_parts(threads_, rows, 2 * kHeight, 8 * rows * count, [&](Index begin, Index end) {
      for (Index top = begin; top < end; top += kHeight) {
        for (Index k = 0; k < count;) {
          k += copy_tile(k, top, std::min(end, top + kHeight), first + k * length_);
        }
      }
    });
    for (Index k = 0; k < count; ++k) {
      std::fill(first + k * length_ + rows, first + (k + 1) * length_, 0.0);
      columns_[missing_[k]] = first + k * length_;
    }
    used_ += count;
  }

  Matrix<T> matrix_;
  Index length_;
  Threads& threads_;
  linalg::Buffer storage_;  // a column of zeros, then the copies
  Index used_ = 1;
  std::vector<const double*> columns_;  // null until copied
  Indices missing_;
  linalg::Combination<T> by_rows_;
  linalg::Combination<double> by_columns_;
  DenseColumns hessian_;
};

}  // namespace

template <class T>
std::unique_ptr<Model> make_dense_squares(const Matrix<T>& matrix, Values roots, Values ridge,
                                          Threads& threads) {
  return std::make_unique<DenseSquares<T>>(matrix, std::move(roots), std::move(ridge), threads);
}

template std::unique_ptr<Model> make_dense_squares(const Matrix<float>&, Values, Values, Threads&);
template std::unique_ptr<Model> make_dense_squares(const Matrix<double>&, Values, Values, Threads&);

}  // namespace jaxcd::large
