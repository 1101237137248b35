#include "call/call.h"

#include <cstring>
#include <functional>
#include <numeric>

#include "core/solver.h"

namespace jaxcd {

Index Operand::count() const {
  return std::accumulate(shape.first, shape.first + shape.length, Index{1}, std::multiplies<>());
}

Index Call::members() const {
  return std::accumulate(batch.begin(), batch.end(), Index{1}, std::multiplies<>());
}

Index Call::sharers(std::initializer_list<std::string_view> names) const {
  Index count = 1;
  for (Index axis = static_cast<Index>(batch.size()) - 1; axis >= 0; --axis) {
    for (const std::string_view name : names) {
      const Operand* array = find(name);
      if (array != nullptr && array->strides[axis] != 0) return count;
    }
    count *= batch[axis];
  }
  return count;
}

const Operand* Call::find(std::string_view name) const {
  for (const Operand& array : arrays) {
    // Most names differ in length or at an end, and a small problem is over in microseconds.
    const std::string_view own = array.name;
    if (own.size() != name.size() || own.empty()) continue;
    if (own.front() == name.front() && own.back() == name.back() && own == name) return &array;
  }
  return nullptr;
}

void require(bool condition, std::string_view complaint) {
  if (!condition) throw Refusal(std::string(complaint));
}

void Cursor::attach(void* slot, std::string_view name, Type type, Index width, Index count) {
  const Operand* array = call_.find(name);
  if (array == nullptr || array->type != type || array->count() != count) {
    throw Refusal(std::string(name) + " is missing, or has the wrong type or size");
  }
  std::memcpy(slot, static_cast<const void*>(&array->data), sizeof(void*));
  const auto& strides = array->strides;
  if (std::any_of(strides.begin(), strides.end(), [](Index stride) { return stride != 0; })) {
    links_.push_back({slot, array, width});
  }
}

void Cursor::seek(Index member) {
  const Index depth = call_.batch.size();
  place_.resize(depth);
  for (Index axis = depth - 1; axis > 0; --axis) {
    place_[axis] = member % call_.batch[axis];
    member /= call_.batch[axis];
  }
  if (depth > 0) place_[0] = member;
  for (const Link& link : links_) {
    Index offset = 0;
    for (Index axis = 0; axis < depth; ++axis) offset += place_[axis] * link.array->strides[axis];
    const char* address = static_cast<const char*>(link.array->data) + offset * link.width;
    std::memcpy(link.slot, static_cast<const void*>(&address), sizeof(void*));
  }
  for (Pattern& pattern : patterns_) pattern.check();
}

void Cursor::Pattern::check() {
  const std::int32_t* row = *index;
  const std::int32_t* start = *starts;
  if (row == checked_index && start == checked_starts) return;
  require(start[0] == 0 && std::is_sorted(start, start + columns + 1) && start[columns] <= capacity,
          "the columns of a sparse matrix are out of range");
  // Rows may only fail to ascend where a column starts.
  Index descents = 0;
  bool inside = true;
  for (Index k = 1; k < start[columns]; ++k) descents += row[k] <= row[k - 1] ? 1 : 0;
  for (Index j = 0; j < columns; ++j) {
    const Index first = start[j];
    if (first == start[j + 1]) continue;
    descents -= first > 0 && row[first] <= row[first - 1] ? 1 : 0;
    inside = inside && row[first] >= 0 && row[start[j + 1] - 1] < rows;
  }
  require(inside && descents == 0, "an index of a sparse matrix is out of range or out of order");
  checked_index = row;
  checked_starts = start;
}

}  // namespace jaxcd
