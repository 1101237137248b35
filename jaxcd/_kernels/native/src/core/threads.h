// Loops on several cores, over a pool that someone else owns.
#pragma once

#include <functional>
#include <memory>

#include "core/problem.h"

namespace jaxcd {

// The caller works too, and never waits for a helper that has not started, so a busy pool cannot
// deadlock. Helpers linger a moment after a loop: the next one starts within a microsecond.
class Threads {
 public:
  using Schedule = std::function<void(std::function<void()>)>;
  using Body = std::function<void(Index task, int worker)>;

  // The caller alone.
  Threads();
  Threads(int count, Schedule schedule);
  Threads(const Threads&) = delete;
  Threads& operator=(const Threads&) = delete;
  Threads(Threads&&) = delete;
  Threads& operator=(Threads&&) = delete;
  ~Threads();

  int count() const { return count_; }

  // Run each task once, starting them in order. No two tasks with the same worker, a number below
  // count(), run together. The first exception is thrown again here. Loops do not nest.
  void for_each(Index tasks, const Body& body);

 private:
  struct Team;
  int count_ = 1;
  Schedule schedule_;
  std::shared_ptr<Team> team_;
};

}  // namespace jaxcd
