#include "core/threads.h"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <exception>
#include <mutex>
#include <thread>
#include <utility>
#include <vector>

namespace jaxcd {
namespace {

constexpr auto kLinger = std::chrono::microseconds(200);

}  // namespace

struct Threads::Team {
  explicit Team(int count) : present(count) {}

  // Tickets are numbered across all loops, so a late helper cannot take one from a finished loop.
  std::atomic<Index> next{0};
  std::atomic<Index> end{0};
  std::atomic<Index> done{0};
  std::atomic<bool> closed{false};
  std::atomic<bool> failed{false};
  std::vector<std::atomic<bool>> present;
  Index first = 0;
  const Body* body = nullptr;
  std::mutex guard;
  std::exception_ptr failure;

  bool run_one(int worker) {
    Index ticket = next.load();
    if (ticket >= end.load()) return false;
    if (!next.compare_exchange_strong(ticket, ticket + 1)) return true;
    try {
      if (!failed.load()) (*body)(ticket - first, worker);
    } catch (...) {
      const std::scoped_lock lock(guard);
      if (!failed.exchange(true)) failure = std::current_exception();
    }
    done.fetch_add(1);
    return true;
  }

  void help(int worker) {
    auto last = std::chrono::steady_clock::now();
    while (!closed.load()) {
      const bool worked = run_one(worker);
      const auto now = std::chrono::steady_clock::now();
      if (worked) last = now;
      if (now - last > kLinger) break;
      if (!worked) std::this_thread::yield();
    }
    present[worker].store(false);
  }
};

Threads::Threads() = default;

Threads::Threads(int count, Schedule schedule)
    : count_(std::max(count, 1)), schedule_(std::move(schedule)) {}

Threads::~Threads() {
  if (team_) team_->closed.store(true);
}

void Threads::for_each(Index tasks, const Body& body) {
  if (count_ == 1 || tasks <= 1) {
    for (Index task = 0; task < tasks; ++task) body(task, 0);
    return;
  }
  if (!team_) team_ = std::make_shared<Team>(count_);
  Team& team = *team_;
  team.body = &body;
  team.first = team.end.load();
  team.end.store(team.first + tasks);
  for (int worker = 1; worker < std::min<Index>(count_, tasks); ++worker) {
    if (!team.present[worker].exchange(true)) {
      schedule_([shared = team_, worker] { shared->help(worker); });
    }
  }
  while (team.done.load() < team.first + tasks) {
    if (!team.run_one(0)) std::this_thread::yield();
  }
  if (team.failed.exchange(false)) std::rethrow_exception(team.failure);
}

}  // namespace jaxcd
