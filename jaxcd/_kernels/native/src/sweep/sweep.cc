#include "sweep/sweep.h"

#include "sweep/columns.h"
#include "sweep/gradient.h"
#include "sweep/mover.h"
#include "sweep/sleep.h"

namespace jaxcd::sweeps {
namespace {

constexpr Index kRefresh = 64;  // passes after which the gradient is computed afresh

template <class T, class Gradient>
class Passes final : public Sweeper {
 public:
  Passes(const Task<T>& task, const Result<T>& result, Threads& threads)
      : task_(task), result_(result), mover_(task, result, threads) {
    const Family<T>& first = task.families[0];
    scalar_ = task.families.size() == 1 && first.width == 1 && first.height == 0 &&
              first.members == nullptr;
    if (task.order != nullptr || scalar_) return;
    promises_.resize(task.blocks);
    seen_.resize(task.domain.size);
  }

  void run() override {
    Index passes = advance(task_.most);
    // The caller keeps the last good point, so it must have seen the one before an overflow.
    if (passes > 1 && !(mover_.tally.top <= huge<T>())) passes = advance(passes - 1);
    if (passes > 1 && is_stuck()) --passes;
    mover_.gradient.finish();
    *result_.size = mover_.tally.size;
    *result_.passes = static_cast<std::int32_t>(passes);
  }

 private:
  // Make passes from the start, and count them.
  Index advance(Index most) {
    mover_.start();
    if constexpr (Gradient::kSquares) {
      if (scalar_ && task_.order != nullptr) sleep_.start(task_, mover_.gradient.residual());
    }
    std::fill(seen_.begin(), seen_.end(), kNan<T>);
    witness_ = 0;
    for (Index passes = 1;; ++passes) {
      mover_.tally = {};
      pass(task_.drawn ? (passes - 1) * task_.turns : 0);
      if (passes >= most || is_stuck() || !(mover_.tally.top <= *task_.reach)) return passes;
      if (!(mover_.tally.top <= huge<T>()) || !has_witness()) return passes;
      if (passes % kRefresh == 0) mover_.gradient.refresh();
      if constexpr (Gradient::kSquares) {
        if (scalar_ && task_.order != nullptr) sleep_.end_pass(mover_.gradient.residual());
      }
    }
  }

  bool is_stuck() const { return !task_.drawn && !mover_.tally.moved; }

  // One block whose residual is too large proves that the run must go on, and it is mostly the
  // same one as last time. So a pass is not followed by a whole gradient.
  bool has_witness() {
    for (Index tried = 0; tried < task_.blocks; ++tried) {
      if (scalar_ ? mover_.entry_is_off(witness_) : mover_.block_is_off(witness_)) return true;
      witness_ = witness_ + 1 < task_.blocks ? witness_ + 1 : 0;
    }
    return false;
  }

  void pass(Index first) {
    if (task_.order == nullptr) return scalar_ ? greedy_entries() : greedy_blocks();
    if (scalar_) return entries_in_order(task_.order + first);
    for (Index turn = first; turn < first + task_.turns; ++turn) {
      mover_.move_block(task_.order[turn], task_.pairs ? task_.pairs + 2 * turn : nullptr);
    }
  }

  [[gnu::flatten]] void entries_in_order(const std::int32_t* order) {
    constexpr Index kAhead = 2;  // turns by which memory is asked for a column
    const Index turns = task_.turns;
    for (Index turn = 0; turn < turns; ++turn) {
      const Index j = order[turn];
      if constexpr (Gradient::kSquares) {
        if (sleep_.is_asleep(j)) continue;
        const Index later = order[std::min(turn + kAhead, turns - 1)];
        mover_.gradient.expect(sleep_.is_asleep(later) ? j : later);
      }
      const auto in = Interval<T>::of(task_.domain, j);
      const T x = result_.x[j];
      const T g = mover_.gradient.slope(j);
      // Whether the entry is held is known long before g, and mostly tells whether it will move.
      if (in.holds(x)) {
        if (const T slack = in.slack(x, g); slack >= 0) {
          if constexpr (Gradient::kSquares) sleep_.stayed(j, slack);
          continue;
        }
      }
      const T change = mover_.move_entry(j, in, g);
      if constexpr (Gradient::kSquares) {
        if (sleep_.moved(j, change)) sleep_.measure(mover_.gradient.residual());
      }
    }
  }

  // The first block with the largest promise, where NaN is larger than any number.
  template <class Promise>
  Index most_promising(const Promise& promise_of) const {
    Index best = 0;
    T most = -1;
    for (Index number = 0; number < task_.blocks; ++number) {
      const T promise = promise_of(number);
      if (promise <= most) continue;
      if (std::isnan(promise)) return number;
      best = number;
      most = promise;
    }
    return best;
  }

  void greedy_entries() {
    for (Index turn = 0; turn < task_.blocks; ++turn) {
      const T* g = mover_.gradient.whole();
      const Index best =
          most_promising([&](Index j) { return mover_.promise_of_entry(j, finite_part(g[j])); });
      // After a turn without a change, every later turn would be the same.
      if (mover_.move_entry(best, Interval<T>::of(task_.domain, best), g[best]) == 0) return;
    }
  }

  // A promise is only found again if the block has moved, or its gradient has.
  void greedy_blocks() {
    for (Index turn = 0; turn < task_.blocks; ++turn) {
      const T* g = mover_.gradient.whole();
      const Index best = most_promising([&](Index number) {
        Block<T>& block = mover_.read(number);
        bool same = true;
        for (std::size_t k = 0; k < block.entries.size(); ++k) {
          const Index j = block.entries[k];
          block.g[k] = finite_part(g[j]);
          same = std::exchange(seen_[j], block.g[k]) == block.g[k] && same;
        }
        if (!same) promises_[number] = mover_.promise_of(block, number);
        return promises_[number];
      });
      mover_.move_block(best, nullptr);
      seen_[mover_.read(best).entries[0]] = kNan<T>;
    }
  }

  const Task<T>& task_;
  const Result<T>& result_;
  Mover<T, Gradient> mover_;
  bool scalar_ = false;  // whether block j is entry j, in a box
  Sleep<T> sleep_;
  Index witness_ = 0;
  std::vector<T> promises_;
  std::vector<T> seen_;  // the gradient that each promise was found for
};

template <class T, class Columns>
std::unique_ptr<Sweeper> make(const Task<T>& task, const Result<T>& result, Threads& threads) {
  if (task.objective.squares) {
    return std::make_unique<Passes<T, KeptResidual<T, Columns>>>(task, result, threads);
  }
  return std::make_unique<Passes<T, KeptGradient<T, Columns>>>(task, result, threads);
}

}  // namespace

template <class T>
std::unique_ptr<Sweeper> make_sweeper(const Task<T>& task, const Result<T>& result,
                                      Threads& threads) {
  const bool sparse = task.objective.matrix.layout == Layout::kSparse;
  return (sparse ? make<T, SparseColumns<T>> : make<T, DenseColumns<T>>)(task, result, threads);
}

template std::unique_ptr<Sweeper> make_sweeper(const Task<float>&, const Result<float>&, Threads&);
template std::unique_ptr<Sweeper> make_sweeper(const Task<double>&, const Result<double>&,
                                               Threads&);

}  // namespace jaxcd::sweeps
