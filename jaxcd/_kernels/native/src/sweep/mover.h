// The turn of one entry, one pair or one block: its step, with its own step size.
#pragma once

#include <utility>
#include <vector>

#include "sweep/block.h"
#include "sweep/pair.h"

namespace jaxcd::sweeps {

// What the turns of a pass did.
template <class T>
struct Tally {
  T size = 1;  // the smallest step size
  T top = 0;   // the largest entry that was written, or infinity for NaN
  bool moved = false;
};

// It moves the result's x, and keeps the `Gradient` of gradient.h in step with it.
template <class T, class Gradient>
class Mover {
 public:
  Mover(const Task<T>& task, const Result<T>& result, Threads& threads)
      : gradient(task, result, threads), task_(task), result_(result), threads_(threads) {
    blocks_.resize(task.families.size());
    Index most = 0;
    for (const Family<T>& family : task.families) {
      most = std::max(most, family.width * (family.dense && !family.paired ? family.width : 1));
    }
    metric_.resize(most);
  }

  void start() {
    std::copy_n(task_.start, task_.domain.size, result_.x);
    gradient.start();
    search_ = Search<T>(task_.rule);
    curvatures_ = task_.families[0].curvature;
  }

  // Where every block is one entry in a box, with the gradient g. Gives the change.
  [[gnu::always_inline]] T move_entry(Index j, const Interval<T>& in, T g) {
    const T scaling = search_.trusted_scaling(curvatures_[j], g, task_.diagonal[j]);
    const bool quick = scaling < kInfinity<T>;
    return write(j, quick ? in.soft_threshold(result_.x[j], g, scaling) : search_entry(j, g));
  }

  T promise_of_entry(Index j, T g) const {
    const auto in = Interval<T>::of(task_.domain, j);
    const T x = result_.x[j];
    if (in.slack(x, g) >= 0) return 0;
    const T metric = search_.metric(curvatures_[j], g, x);
    return entry_terms(in, x, metric, entry_step(in, x, g, metric)).promise();
  }

  // `pair` is only read if the block moves by pairs.
  void move_block(Index number, const std::int32_t* pair) {
    const auto [family, place] = locate(number);
    if (family.paired) return move_pair(family, place, pair);
    Block<T>& block = read(number);
    take_slopes(block);
    scale(block, number);
    const Index width = family.width;
    const bool dense = family.dense;
    const T size = search_.find(
        [&](T a) { return block.attempt(metric_.data(), dense, a); },
        [&] { return gradient.bend(block.entries.data(), block.d.data(), width) / 2; },
        search_.trusts_newton(), block.x.data(), block.y.data(), block.d.data(), width);
    tally.size = std::min(tally.size, size);
    for (Index j = 0; j < width; ++j) write(block.entries[j], block.y[j]);
  }

  // A block with its entries and its x.
  Block<T>& read(Index number) {
    const auto [family, place] = locate(number);
    auto& block = blocks_[&family - task_.families.data()];
    if (!block) block = std::make_unique<Block<T>>(task_.domain, family, threads_);
    block->read(place, result_.x);
    return *block;
  }

  // Of a block that has been read, and given its gradient.
  T promise_of(Block<T>& block, Index number) {
    scale(block, number);
    return block.attempt(metric_.data(), locate(number).first.dense, 1).promise();
  }

  // Whether some entry of x - prox(x - grad) is above the task's residual, or NaN.
  bool entry_is_off(Index j) {
    const auto in = Interval<T>::of(task_.domain, j);
    const T d = entry_step<T>(in, result_.x[j], gradient.slope(j), 1).d;
    return !(std::abs(d) <= task_.residual[j]);
  }

  bool block_is_off(Index number) {
    Block<T>& block = read(number);
    take_slopes(block);
    std::fill_n(metric_.begin(), block.x.size(), T{1});
    block.attempt(metric_.data(), false, 1);
    for (std::size_t j = 0; j < block.x.size(); ++j) {
      if (!(std::abs(block.d[j]) <= task_.residual[block.entries[j]])) return true;
    }
    return false;
  }

  Gradient gradient;
  Tally<T> tally;

 private:
  std::pair<const Family<T>&, Index> locate(Index number) const {
    if (task_.family == nullptr) return {task_.families[0], number};
    return {task_.families[task_.family[number]], task_.position[number]};
  }

  void take_slopes(Block<T>& block) {
    for (std::size_t j = 0; j < block.g.size(); ++j) block.g[j] = gradient.slope(block.entries[j]);
  }

  void scale(const Block<T>& block, Index number) {
    const auto [family, place] = locate(number);
    search_.metric(family.curvature_of(place), family.dense, block.g.data(), block.x.data(),
                   family.width, metric_.data());
  }

  [[gnu::always_inline]] T write(Index j, T y) {
    const T change = y - result_.x[j];
    if (change == 0) return 0;
    result_.x[j] = y;
    gradient.move(j, change);
    if (!(std::abs(y) <= tally.top)) tally.top = std::isnan(y) ? kInfinity<T> : std::abs(y);
    tally.moved = true;
    return change;
  }

  [[gnu::noinline]] T search_entry(Index j, T g) {
    const auto in = Interval<T>::of(task_.domain, j);
    const T x = result_.x[j];
    const T metric = search_.metric(curvatures_[j], g, x);
    EntryStep<T> step{};
    const auto attempt = [&](T a) {
      step = entry_step(in, x, g, metric / a);
      return entry_terms(in, x, metric / a, step);
    };
    const auto remainder = [&] { return task_.diagonal[j] * step.d * step.d / 2; };
    const T size = search_.find(attempt, remainder, false, &x, &step.y, &step.d, 1);
    tally.size = std::min(tally.size, size);
    return step.y;
  }

  void move_pair(const Family<T>& family, Index place, const std::int32_t* places) {
    const Group<T>& group = task_.domain.groups[family.parts[0].group];
    const Index member = family.member(place, 0);
    const Matrix<T> row = group.block(member);
    Index entries[2];
    Interval<T> limits[2];
    T normal[2], x[2], g[2];
    for (int i = 0; i < 2; ++i) {
      const Index k = places[i];
      entries[i] = group.first_entry + member * group.width + k;
      limits[i] = Interval<T>::of(task_.domain, entries[i]);
      x[i] = result_.x[entries[i]];
      if (group.is_sparse()) {
        normal[i] = row.starts[k] < row.starts[k + 1] ? row.values[row.starts[k]] : 0;
      } else {
        normal[i] = row.values[k];
      }
    }
    // Often the bounds allow neither way, and then the gradient need not be read.
    const auto pushes = [&](int i, T sign) {
      return normal[i] * sign > 0 ? x[i] < limits[i].upper : x[i] > limits[i].lower;
    };
    const bool open = (pushes(0, 1) && pushes(1, -1)) || (pushes(0, -1) && pushes(1, 1));
    if (!open && normal[0] != 0 && normal[1] != 0) return;
    for (int i = 0; i < 2; ++i) g[i] = gradient.slope(entries[i]);
    const Pair<T> pair(limits, normal, x, g);
    if (pair.is_blocked()) return;

    const T cross = gradient.hessian(entries[0], entries[1]);
    const T hessian[] = {task_.diagonal[entries[0]], cross, cross, task_.diagonal[entries[1]]};
    T curvature[4] = {};
    if (family.curvature == nullptr) {
      pair.curvature(hessian, curvature);
    } else if (const T* own = family.curvature_of(place); family.dense) {
      for (int k = 0; k < 4; ++k) curvature[k] = own[places[k / 2] * family.width + places[k % 2]];
    } else {
      curvature[0] = own[places[0]];
      curvature[3] = own[places[1]];
    }
    T metric[4], y[2] = {}, d[2] = {};
    search_.metric(curvature, true, g, x, 2, metric);
    const T size = search_.find([&](T a) { return pair.attempt(metric, a, y, d); },
                                [&] { return quadratic_form(hessian, d) / 2; },
                                search_.trusts_newton(), x, y, d, 2);
    tally.size = std::min(tally.size, size);
    for (int i = 0; i < 2; ++i) write(entries[i], y[i]);
  }

  const Task<T>& task_;
  const Result<T>& result_;
  Threads& threads_;
  Search<T> search_;
  const T* curvatures_ = nullptr;                  // of the first family
  std::vector<std::unique_ptr<Block<T>>> blocks_;  // one for each family
  std::vector<T> metric_;
};

}  // namespace jaxcd::sweeps
