// A dense matrix by columns, as a sweep reads it, and the squared length of each column.
#include <functional>

#include "call/operations.h"
#include "core/simd.h"

namespace jaxcd {
namespace {

template <class T>
class Transposer {
 public:
  Transposer(const Call& call, Threads& threads) : cursor_(call), threads_(threads) {
    require(call.structure.size() == 2 && call.structure[0] > 0 && call.structure[1] > 0,
            "the matrix has an impossible shape");
    rows_ = call.structure[0];
    columns_ = call.structure[1];
    cursor_.bind(from_, "matrix", rows_ * columns_);
    cursor_.bind(to_, "by_column", rows_ * columns_);
    cursor_.bind(squares_, "squares", columns_);
  }

  void run(Index member) {
    constexpr Index kWorthSharing = 1U << 18U;
    cursor_.seek(member);
    const auto one = [&](Index strip, int) { copy_strip(strip * kStrip); };
    const Index strips = (columns_ + kStrip - 1) / kStrip;
    if (rows_ * columns_ >= kWorthSharing) return threads_.for_each(strips, std::cref(one));
    for (Index strip = 0; strip < strips; ++strip) one(strip, 0);
  }

 private:
  static constexpr Index kStrip = 64;  // columns, whose ends stay in the cache together
  static constexpr Index kTile = kLanes<T>;

  void copy_strip(Index first) {
    const Index last = std::min(columns_, first + kStrip);
    const Index tiled_rows = rows_ - rows_ % kTile;
    const Index tiled_last = last - (last - first) % kTile;
    for (Index i = 0; i < tiled_rows; i += kTile) {
      for (Index j = first; j < tiled_last; j += kTile) {
        Vector<T> tile[kTile];
        for (Index k = 0; k < kTile; ++k) {
          tile[k] = load(from_ + (i + k) * columns_ + j);
          __builtin_prefetch(from_ + std::min(i + k + 2 * kTile, rows_ - 1) * columns_ + j);
        }
        simd::transpose(tile);
        for (Index k = 0; k < kTile; ++k) store(to_ + (j + k) * rows_ + i, tile[k]);
      }
    }
    for (Index j = first; j < last; ++j) {
      T* column = to_ + j * rows_;
      for (Index i = j < tiled_last ? tiled_rows : 0; i < rows_; ++i) {
        column[i] = from_[i * columns_ + j];
      }
      double sum = 0;
#pragma omp simd reduction(+ : sum)
      for (Index i = 0; i < rows_; ++i) sum += column[i] * column[i];
      squares_[j] = sum;
    }
  }

  Cursor cursor_;
  Threads& threads_;
  Index rows_ = 0;
  Index columns_ = 0;
  const T* from_ = nullptr;
  T* to_ = nullptr;
  T* squares_ = nullptr;
};

}  // namespace

void transpose(const Call& call, Threads& threads) {
  if (call.precision == Type::kFloat) return run_batch<Transposer<float>>(call, threads);
  run_batch<Transposer<double>>(call, threads);
}

}  // namespace jaxcd
