// The entries that a round may move.
#pragma once

#include <utility>

#include "large/point.h"

namespace jaxcd::large {

// They are the free entries, and the held ones that violate their condition most, or nearly do. The
// number of those is limited, and the limit grows while most of them turn out to move.
class WorkingSet {
 public:
  explicit WorkingSet(const Task& task);

  // With `thrifty`, former entries stay unless they are many.
  void choose(const Point& point, bool thrifty);

  // Learn from the step that the round took.
  void review(const Values& step);

  Indices entries;   // those that stayed come first
  Indices kept;      // their former places
  Index before = 0;  // the former size
  Index free = 0;
  Index violators = 0;
  bool has_every_violator = false;

 private:
  void admit(const Point& point);
  void complete_section(const Point& point, Index s);

  const Task& task_;
  Index limit_;
  Index spare_ = 16;
  Index rounds_ = 0;
  Flags wanted_;
  Flags held_;
  std::vector<std::pair<double, std::int32_t>> candidates_;
};

}  // namespace jaxcd::large
