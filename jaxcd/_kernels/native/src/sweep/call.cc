// Read the arguments of a sweep, and check every size and index.
#include <limits>

#include "call/operations.h"
#include "sweep/sweep.h"

namespace jaxcd {
namespace {

bool in_range(const std::int32_t* values, Index count, Index limit) {
  std::uint32_t top = 0;
  for (Index i = 0; i < count; ++i) top = std::max(top, static_cast<std::uint32_t>(values[i]));
  return top < limit;
}

template <class T>
class SweepCall {
 public:
  SweepCall(const Call& call, Threads& threads) : cursor_(call), threads_(threads) {
    const Objective<T>& objective = task_.objective;
    bind_problem(cursor_, task_.objective, task_.domain);
    for (const char* name : {"q", "lower", "upper", "lo", "hi"}) {
      require(call.find(name) != nullptr, "the problem is incomplete");
    }
    require(!objective.squares || call.find("b") != nullptr, "b is missing");
    require(objective.matrix.layout != Layout::kDiagonal && call.find("weights") == nullptr,
            "a sweep needs a whole matrix without weights");
    const Index size = task_.domain.size;
    cursor_.bind(task_.diagonal, "diagonal", size);
    cursor_.bind_if_present(task_.rule.relaxation, "relaxation", 1);
    if (call.find("sigma") != nullptr) {
      cursor_.bind(task_.rule.sigma, "sigma", 1);
      cursor_.bind(task_.rule.beta, "beta", 1);
    }
    bind_families(call);
    bind_turns(call);
    cursor_.bind(task_.start, "start", size);
    cursor_.bind(task_.start_grad, "start.grad", size);
    cursor_.bind(task_.start_cache, "start.cache", objective.matrix.rows);
    if (call.find("most") != nullptr) {
      cursor_.bind(most_, "most", 1);
      cursor_.bind(task_.residual, "residual", size);
      cursor_.bind(task_.reach, "reach", 1);
    }
    cursor_.bind(result_.x, "x", size);
    cursor_.bind(result_.value, "value", 1);
    cursor_.bind(result_.grad, "grad", size);
    cursor_.bind(result_.cache, "cache", objective.matrix.rows);
    cursor_.bind(result_.size, "size", 1);
    cursor_.bind(result_.passes, "passes", 1);
  }

  void run(Index member) {
    cursor_.seek(member);
    task_.most = most_ == nullptr ? 1 : std::clamp<Index>(*most_, 1, most_passes_);
    check_families();
    check_turns();
    if (!sweeper_) sweeper_ = sweeps::make_sweeper(task_, result_, threads_);
    sweeper_->run();
  }

 private:
  // After the groups, `structure` has the number of families. Each has its count, whether it is
  // paired and the number of its parts, and then the group and the count of each part.
  void bind_families(const Call& call) {
    const auto& groups = task_.domain.groups;
    std::size_t place = 3 + 4 * groups.size();
    const auto next = [&](Index least, Index most) {
      const bool given = place < call.structure.size();
      require(given && least <= call.structure[place] && call.structure[place] <= most,
              "the blocks have an impossible shape");
      return call.structure[place++];
    };
    const Index size = task_.domain.size;
    task_.families.resize(next(1, size));
    Index covered = 0;
    for (std::size_t number = 0; number < task_.families.size(); ++number) {
      sweeps::Family<T>& family = task_.families[number];
      family.count = next(1, size);
      family.paired = next(0, 1) != 0;
      family.parts.resize(next(1, size));
      for (sweeps::Part& part : family.parts) {
        part.group = next(0, groups.size() - 1);
        part.count = next(1, groups[part.group].count / family.count);
        family.joined += part.count;
        family.width += part.count * groups[part.group].width;
        family.height += part.count * groups[part.group].height;
        require(family.width <= size, "a block is larger than the problem");
      }
      require(!family.paired || (family.joined == 1 && family.height == 1), "pairs need one row");
      task_.blocks += family.count;
      covered += family.count * family.width;
      require(covered <= size, "the blocks overlap");
      const std::string suffix = std::to_string(number);
      cursor_.bind_if_present(family.members, "members" + suffix, family.count * family.joined);
      const Operand* curvature = call.find("curvature" + suffix);
      if (curvature == nullptr && family.paired) continue;
      family.dense = curvature != nullptr && curvature->shape.size() == 3;
      const Index each = family.width * (family.dense ? family.width : 1);
      cursor_.bind(family.curvature, "curvature" + suffix, family.count * each);
    }
    require(covered == size, "the blocks leave entries out");
    if (task_.families.size() == 1) return;
    cursor_.bind(task_.family, "family", task_.blocks);
    cursor_.bind(task_.position, "position", task_.blocks);
  }

  void bind_turns(const Call& call) {
    const auto is_paired = [](const sweeps::Family<T>& family) { return family.paired; };
    const bool paired = std::any_of(task_.families.begin(), task_.families.end(), is_paired);
    const Operand* order = call.find("blocks");
    require(order != nullptr || !paired, "pairs need an order");
    if (order == nullptr) return;
    require(!order->shape.empty() && order->count() > 0, "the order is empty");
    task_.turns = order->shape.back();
    task_.drawn = order->shape.size() > 1;
    if (task_.drawn) most_passes_ = order->count() / task_.turns;
    cursor_.bind(task_.order, "blocks", order->count());
    if (paired) cursor_.bind(task_.pairs, "pairs", 2 * order->count());
  }

  void check_families() const {
    bool sound = true;
    for (const sweeps::Family<T>& family : task_.families) {
      // Members that count upwards are in range if those of the last block are.
      for (Index place = family.members ? 0 : family.count - 1; place < family.count; ++place) {
        Index k = 0;
        for (const sweeps::Part& part : family.parts) {
          for (const Index end = k + part.count; k < end; ++k) {
            const Index member = family.member(place, k);
            sound = sound && member >= 0 && member < task_.domain.groups[part.group].count;
          }
        }
      }
    }
    if (task_.family != nullptr) {
      sound = sound && in_range(task_.family, task_.blocks, task_.families.size());
      for (Index number = 0; sound && number < task_.blocks; ++number) {
        sound = in_range(task_.position + number, 1, task_.families[task_.family[number]].count);
      }
    }
    require(sound, "a block is out of range");
  }

  void check_turns() const {
    if (task_.order == nullptr) return;
    const Index turns = task_.turns * (task_.drawn ? task_.most : 1);
    bool sound = in_range(task_.order, turns, task_.blocks);
    for (Index turn = 0; sound && task_.pairs != nullptr && turn < turns; ++turn) {
      const auto& family = task_.families[task_.family ? task_.family[task_.order[turn]] : 0];
      sound = !family.paired || in_range(task_.pairs + 2 * turn, 2, family.width);
    }
    require(sound, "a turn is out of range");
  }

  Cursor cursor_;
  Threads& threads_;
  sweeps::Task<T> task_;
  sweeps::Result<T> result_;
  const std::int32_t* most_ = nullptr;
  Index most_passes_ = std::numeric_limits<std::int32_t>::max();
  std::unique_ptr<sweeps::Sweeper> sweeper_;
};

}  // namespace

void sweep(const Call& call, Threads& threads) {
  if (call.precision == Type::kFloat) return run_batch<SweepCall<float>>(call, threads);
  run_batch<SweepCall<double>>(call, threads);
}

}  // namespace jaxcd
