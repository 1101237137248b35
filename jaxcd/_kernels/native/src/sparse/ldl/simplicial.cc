// The factor for thin L, one row at a time: row k solves a triangular system with the rows above.
//
// L is kept twice, by columns and by rows, each as a flat list. A solve then runs two plain loops
// in which neighbouring entries write to different places, with no branch on a column's length.
#include <utility>

#include "sparse/ldl/elimination.h"

namespace jaxcd::sparse {
namespace {

struct Entry {
  std::int32_t row;
  std::int32_t column;
  double value;
};

class Simplicial final : public Ldl {
 public:
  Simplicial(const Pattern& pattern, Elimination plan)
      : plan_(std::move(plan)), size_(pattern.size()), inverse_(size_), work_(size_) {
    require_memory(plan_.entries, 2 * sizeof(Entry) + sizeof(std::int32_t));
    list_matrix(pattern);
    list_factor();
  }

  void factor(const double* values, const double* diagonal) override {
    std::fill(work_.begin(), work_.end(), 0.0);
    double* work = work_.data();
    Entry* columns = by_columns_.data();
    for (Index k = 0; k < size_; ++k) {
      for (Index p = matrix_starts_[k]; p < matrix_starts_[k + 1]; ++p) {
        work[matrix_columns_[p]] = values[matrix_sources_[p]];
      }
      double pivot = diagonal[plan_.order[k]];
      double terms = std::abs(pivot);
      for (Index p = row_starts_[k]; p < row_starts_[k + 1]; ++p) {
        const Index j = by_rows_[p].column;
        const Index own = place_in_columns_[p];
        const double scaled = std::exchange(work[j], 0.0);
        const double entry = scaled * inverse_[j];
        if (entry != 0) {
          for (Index t = column_starts_[j]; t < own; ++t) {
            work[columns[t].row] -= columns[t].value * scaled;
          }
        }
        by_rows_[p].value = columns[own].value = entry;
        pivot -= entry * scaled;
        terms += std::abs(entry * scaled);
      }
      inverse_[k] = choose_pivot(pivot, terms, plan_.sign[k]).inverse;
    }
  }

  void solve(double* x) override {
    double* work = work_.data();
    for (Index k = 0; k < size_; ++k) work[k] = x[plan_.order[k]];
    for (const Entry& entry : by_columns_) work[entry.row] -= entry.value * work[entry.column];
    for (Index k = 0; k < size_; ++k) work[k] *= inverse_[k];
    for (auto entry = by_rows_.rbegin(); entry != by_rows_.rend(); ++entry) {
      work[entry->column] -= entry->value * work[entry->row];
    }
    for (Index k = 0; k < size_; ++k) x[k] = work[plan_.turn[k]];
  }

  double solves_per_factor() const override {
    return 1 + plan_.products / (2 * plan_.entries + 1);
  }

 private:
  // The lower triangle of the reordered matrix, by rows.
  void list_matrix(const Pattern& pattern) {
    matrix_starts_.assign(size_ + 1, 0);
    matrix_columns_.reserve(pattern.index.size() / 2);
    matrix_sources_.reserve(pattern.index.size() / 2);
    for (Index k = 0; k < size_; ++k) {
      const Index unknown = plan_.order[k];
      for (std::int32_t p = pattern.starts[unknown]; p < pattern.starts[unknown + 1]; ++p) {
        const std::int32_t j = plan_.turn[pattern.index[p]];
        if (j > k) continue;
        matrix_columns_.push_back(j);
        matrix_sources_.push_back(p);
      }
      matrix_starts_[k + 1] = static_cast<std::int32_t>(matrix_columns_.size());
    }
  }

  // Row k of L holds the paths in the tree from the entries of the matrix up to k.
  void list_factor() {
    column_starts_.assign(size_ + 1, 0);
    for (Index j = 0; j < size_; ++j) {
      column_starts_[j + 1] = column_starts_[j] + plan_.count[j] - 1;
    }
    by_columns_.resize(column_starts_[size_]);
    row_starts_.assign(size_ + 1, 0);
    Integers next = column_starts_;
    Integers seen(size_, -1);
    for (std::int32_t k = 0; k < size_; ++k) {
      seen[k] = k;
      row_starts_[k + 1] = row_starts_[k];
      for (Index p = matrix_starts_[k]; p < matrix_starts_[k + 1]; ++p) {
        for (std::int32_t j = matrix_columns_[p]; seen[j] != k; j = plan_.parent[j]) {
          seen[j] = k;
          by_columns_[next[j]++] = {k, j, 0};
          ++row_starts_[k + 1];
        }
      }
    }
    by_rows_.resize(by_columns_.size());
    place_in_columns_.resize(by_columns_.size());
    next = row_starts_;
    for (std::int32_t t = 0; t < column_starts_[size_]; ++t) {
      const Index p = next[by_columns_[t].row]++;
      by_rows_[p] = by_columns_[t];
      place_in_columns_[p] = t;
    }
  }

  Elimination plan_;
  Index size_;
  Integers matrix_starts_, matrix_columns_, matrix_sources_;
  Integers column_starts_, row_starts_, place_in_columns_;
  std::vector<Entry> by_columns_, by_rows_;
  Reals inverse_, work_;
};

}  // namespace

std::unique_ptr<Ldl> make_simplicial(const Pattern& pattern, Elimination plan) {
  return std::make_unique<Simplicial>(pattern, std::move(plan));
}

}  // namespace jaxcd::sparse
