#include "sparse/ldl/elimination.h"

#include <unistd.h>

#include <array>
#include <cstdio>
#include <numeric>
#include <utility>

#include "core/solver.h"

namespace jaxcd::sparse {
namespace {

// Dense panels pay once an entry of L takes part in this many products, on average.
constexpr double kProductsPerEntry = 14;

Integers inverse_of(const Integers& order) {
  Integers turn(order.size());
  for (std::size_t k = 0; k < order.size(); ++k) turn[order[k]] = static_cast<std::int32_t>(k);
  return turn;
}

// Row k joins the trees of all its earlier entries under k. `top` short-cuts the way to a root.
Integers elimination_tree(const Pattern& pattern, const Integers& order) {
  const Integers turn = inverse_of(order);
  Integers parent(order.size(), -1);
  Integers top(order.size(), -1);
  for (std::int32_t k = 0; k < pattern.size(); ++k) {
    for (Index p = pattern.starts[order[k]]; p < pattern.starts[order[k] + 1]; ++p) {
      for (std::int32_t j = turn[pattern.index[p]]; j >= 0 && j < k;) {
        const std::int32_t next = std::exchange(top[j], k);
        if (next < 0) parent[j] = k;
        j = next;
      }
    }
  }
  return parent;
}

// Give turn k the number place[k]. The fill stays the same while children come before parents.
void renumber(const Integers& place, Elimination& plan) {
  const Elimination old = plan;
  for (std::size_t k = 0; k < place.size(); ++k) {
    plan.order[place[k]] = old.order[k];
    plan.parent[place[k]] = old.parent[k] < 0 ? -1 : place[old.parent[k]];
  }
  plan.turn = inverse_of(plan.order);
}

// Each subtree takes consecutive places.
Integers places_by_subtree(const Integers& parent) {
  const Index size = static_cast<Index>(parent.size());
  Integers below(size, 1);
  for (Index k = 0; k < size; ++k) {
    if (parent[k] >= 0) below[parent[k]] += below[k];
  }
  Integers place(size);
  Integers room(size);  // the end of what is left for a node's children
  std::int32_t room_for_roots = size;
  for (Index k = size - 1; k >= 0; --k) {
    std::int32_t& end = parent[k] < 0 ? room_for_roots : room[parent[k]];
    place[k] = room[k] = end - 1;
    end -= below[k];
  }
  return place;
}

// Row i of L is the union of the paths from the entries of row i of the matrix up to i. Put +1 on
// each entry, -1 on the lowest common ancestor of each two consecutive entries, and -1 above i: the
// sum over the subtree of j is then 1 if L has an entry (i, j), and 0 if not. So all columns are
// counted in nearly the time it takes to read the matrix, however large L is.
Integers column_counts(const Pattern& pattern, const Elimination& plan) {
  const Index size = pattern.size();
  Integers count(size, 0);
  Integers previous(size, -1);
  Integers top(size);
  std::iota(top.begin(), top.end(), 0);
  const auto add_entry = [&](std::int32_t i, std::int32_t j) {
    ++count[j];
    std::int32_t node = std::exchange(previous[i], j);
    if (node < 0) return;
    while (top[node] != node) node = top[node] = top[top[node]];
    --count[node];
  };
  for (std::int32_t j = 0; j < size; ++j) {
    add_entry(j, j);
    for (Index p = pattern.starts[plan.order[j]]; p < pattern.starts[plan.order[j] + 1]; ++p) {
      const std::int32_t i = plan.turn[pattern.index[p]];
      if (i > j) add_entry(i, j);
    }
    if (plan.parent[j] >= 0) {
      top[j] = plan.parent[j];
      --count[plan.parent[j]];
    }
  }
  for (Index j = 0; j < size; ++j) {
    if (plan.parent[j] >= 0) count[plan.parent[j]] += count[j];
  }
  return count;
}

}  // namespace

void require_memory(double entries, double bytes) {
  static const double limit = 0.5 * static_cast<double>(sysconf(_SC_PHYS_PAGES)) *
                              static_cast<double>(sysconf(_SC_PAGESIZE));
  if (entries * bytes <= limit || limit <= 0) return;
  std::array<char, 256> message{};
  std::snprintf(message.data(), message.size(),
                "The sparse factor of this problem would have %.3g entries and take %.1f GB. The "
                "limit is half of the memory, %.1f GB. Rows that tie fewer distant variables "
                "together give a smaller factor.",
                entries, entries * bytes / 1e9, limit / 1e9);
  throw Refusal(message.data());
}

std::unique_ptr<Ldl> analyse(const Pattern& pattern, Index positives, Threads& threads) {
  Elimination plan;
  plan.order = fill_reducing_order(pattern);
  plan.parent = elimination_tree(pattern, plan.order);
  renumber(places_by_subtree(plan.parent), plan);
  plan.count = column_counts(pattern, plan);
  for (const double count : plan.count) {
    plan.entries += count;
    plan.products += count * count / 2;
  }
  require_memory(plan.entries, sizeof(double));
  const bool thin = plan.products < kProductsPerEntry * plan.entries &&
                    plan.entries < std::numeric_limits<std::int32_t>::max();
  plan.sign.reserve(pattern.size());
  for (const Index unknown : plan.order) plan.sign.push_back(unknown < positives ? 1 : -1);
  if (thin) return make_simplicial(pattern, std::move(plan));
  return make_supernodal(pattern, std::move(plan), threads);
}

}  // namespace jaxcd::sparse
