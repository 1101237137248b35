// Products with a dense matrix that is given as a list of its rows or columns, so that any subset
// of them is a matrix too. Sums are in double precision, in an order that the shapes alone decide.
#pragma once

#include <vector>

#include "core/threads.h"

namespace jaxcd::linalg {

// A linear combination of vectors v. Each has a factor, and a size that is at least |factor|.
template <class T>
class Combination {
 public:
  void clear() { parts_.clear(); }

  // A vector whose size is 0 is never read, unless `always`.
  void add(const T* vector, double factor, double size, double weight = 0, bool always = false) {
    if (always || size != 0) parts_.push_back({vector, factor, size, weight});
  }

  // out = sum(factor v). Unless null, terms = sum(size |v|), and then squares = sum(weight v^2).
  void evaluate(Threads& threads, Index length, double* out, double* terms = nullptr,
                double* squares = nullptr) const;

  struct Part {
    const T* vector;
    double factor;
    double size;
    double weight;
  };

 private:
  std::vector<Part> parts_;
};

// The shape of the block that `add_products` keeps in registers divides this.
inline constexpr Index kTile = 24;

// out[i][offset + j] += sign * a[i]'b[j], on one thread. `length` is a whole number of cache lines.
void add_products(const double* const* a, Index rows, const double* const* b, Index columns,
                  Index length, double sign, double* const* out, Index offset);

// out[i][j] = vectors[i]'vectors[j] for first <= i < count and j <= i. `length` is as above.
void gram(Threads& threads, const double* const* vectors, Index first, Index count, Index length,
          double* const* out);

}  // namespace jaxcd::linalg
