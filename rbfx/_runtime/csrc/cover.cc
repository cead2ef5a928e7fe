// The walk down an interpolant's tree of boxes (_interpolate/cover.py), for many queries at once.
//
// Each node of the tree hands lists of queries to its children. No jump in the code depends on a
// single query, and the pairs come out grouped by leaf.
#include <cstdint>
#include <new>
#include <numeric>
#include <vector>

#include "export.h"

// Node k of the tree is the box from lower[k] to upper[k]. It is cut across axis[k] into the nodes
// child[k] and child[k] + 1, which may overlap; a leaf has a negative child. Query i, of `count`,
// is the box from low[i] to high[i].
//
// Writes each pair of a query and a leaf that meet to `rows` and `leaves`, up to their `capacity`.
// Returns how many pairs there are, or -1 if memory runs out.
RBFX_EXPORT int64_t RbfxFindLeaves(const double* lower, const double* upper, const int32_t* axis,
                                   const int32_t* child, const double* low, const double* high,
                                   int64_t count, int64_t dimension, int64_t capacity,
                                   int32_t* rows, int32_t* leaves) try {
  struct Visit {  // A node, and the part of `lists` with the queries that reach it.
    int64_t node, begin, end;
  };
  std::vector<int32_t> lists(count);
  std::iota(lists.begin(), lists.end(), 0);
  std::vector<Visit> stack{{0, 0, count}};
  int64_t total = 0;
  while (!stack.empty()) {
    const auto [node, begin, end] = stack.back();
    stack.pop_back();
    if (child[node] < 0) {
      for (int64_t i = begin; i < end; ++i) {
        bool meets = true;
        for (int64_t a = 0, at = lists[i] * dimension; a < dimension; ++a, ++at)
          meets &= (lower[node * dimension + a] < high[at]) & (low[at] < upper[node * dimension + a]);
        if (total < capacity) rows[total] = lists[i], leaves[total] = node;
        total += meets;
      }
      continue;
    }
    // The first child's list replaces its parent's, and the second's lies beyond that.
    if (static_cast<int64_t>(lists.size()) < 2 * end - begin) lists.resize(2 * end - begin);
    const int64_t a = axis[node], first = child[node];
    const double first_ends = upper[first * dimension + a];
    const double second_starts = lower[(first + 1) * dimension + a];
    int64_t left = begin, right = end;
    for (int64_t i = begin; i < end; ++i) {
      const int32_t row = lists[left] = lists[right] = lists[i];
      left += low[row * dimension + a] < first_ends;
      right += high[row * dimension + a] > second_starts;
    }
    if (left > begin) stack.push_back({first, begin, left});
    if (right > end) stack.push_back({first + 1, end, right});
  }
  return total;
} catch (const std::bad_alloc&) {
  return -1;
}
