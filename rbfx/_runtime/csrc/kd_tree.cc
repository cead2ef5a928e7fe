// Nearest neighbours in one to three dimensions, ordered by distance and then by index.
//
// A heap of the best points so far costs a mispredicted branch for each of them. So a search
// collects, without branches, all within a radius that it guesses from the queries before, and
// ranks those by counting. One walk of the tree serves all the queries in a leaf: it makes a
// shortlist of the points within that radius of any of them. The guess changes the time and never
// the result. Distances and bounds are squared throughout.
#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <new>
#include <utility>
#include <vector>

#include "export.h"

namespace rbfx {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr int kLeafSize = 24;
// Sort ranks up to this many candidates by integer keys. A key has the leading bits of the squared
// distance as a float, and in its last eight the candidate's number, so that no two are equal.
constexpr int kMaxRanked = 256;

struct Candidate {
  double square;
  int32_t index;
  bool operator<(const Candidate& other) const {
    return square < other.square || (square == other.square && index < other.index);
  }
};

// Writes the candidates, whose squares are at most `bound`, to `sorted` in order.
void Sort(const Candidate* found, int count, double bound, Candidate* sorted) {
  if (count > kMaxRanked || !(bound > 1e-300 && bound < kInfinity)) {
    std::sort(sorted, std::copy_n(found, count, sorted));
    return;
  }
  using Int4 = int32_t __attribute__((vector_size(16)));
  alignas(16) int32_t keys[kMaxRanked + 16], ranks[kMaxRanked + 16];
  const double scale = 1 / bound;
  for (int i = 0; i < count; ++i) {
    const float square = found[i].square * scale;
    std::memcpy(keys + i, &square, 4);
    keys[i] = (keys[i] & -kMaxRanked) | i;
  }
  std::fill_n(keys + count, 16, 0);
  for (int i = 0; i < count; i += 16) {
    Int4 own[4], below[4] = {};
    std::memcpy(own, keys + i, sizeof own);
    for (int j = 0; j < count; ++j)
#pragma GCC unroll 4
      for (int l = 0; l < 4; ++l) below[l] -= own[l] > keys[j];
    std::memcpy(ranks + i, below, sizeof below);
  }
  for (int i = 0; i < count; ++i) sorted[ranks[i]] = found[i];
  for (int i = 1; i < count; ++i)  // What the keys could not tell apart.
    for (int j = i; j > 0 && sorted[j] < sorted[j - 1]; --j) std::swap(sorted[j], sorted[j - 1]);
}

struct AnyTree {
  virtual ~AnyTree() = default;
  virtual void Search(const double* queries, int64_t length, int count, double* distances,
                      int32_t* indices) const = 0;
};

template <int D>
class Tree : public AnyTree {
  using Position = std::array<double, D>;
  struct Point {
    Position position;
    int32_t index;
  };
  // The box around points `begin` to `end`. A leaf has no children; otherwise they are adjacent.
  struct Node {
    Position low, high;
    int32_t begin, end, child, axis;
  };
  struct Visit {
    double square;
    int32_t node;
  };
  using Query = std::pair<int32_t, int64_t>;  // Its leaf's first point, and its row.

 public:
  Tree(const double* data, int32_t length) : points(length) {
    for (int32_t i = 0; i < length; ++i) points[i] = {At(data, i), i};
    nodes.push_back(Enclose(0, length));
    Split(0, 1);
  }

  void Search(const double* queries, int64_t length, int count, double* distances,
              int32_t* indices) const override {
    const size_t capacity = 8 * (int64_t{count} + kLeafSize);
    std::vector<Candidate> found(capacity), sorted(capacity);
    std::vector<Point> shortlist(capacity);
    std::vector<Visit> stack(depth + 2);
    const std::vector<Query> order = ByLeaf(queries, length);
    // This factor on a squared radius takes in more points by about two standard deviations.
    const double widening = std::pow(1 + 2 / std::sqrt(count), 2.0 / D);
    double typical = kInfinity;  // A running mean of the squared distance to the last neighbour.
    for (int64_t begin = 0, end = 0; begin < length; begin = end) {
      Position low = At(queries, order[begin].second), high = low;
      for (; end < length && order[end].first == order[begin].first; ++end)
        Widen(low, high, At(queries, order[end].second));
      const double leaf_bound = widening * typical;
      const int listed =
          end - begin > 2 ? Shortlist(low, high, leaf_bound, shortlist, stack.data()) : 0;
      for (int64_t k = begin; k < end; ++k) {
        const int64_t row = order[k].second;
        const Position x = At(queries, row);
        const double guess = std::min(leaf_bound, widening * typical);
        int size = Scan(x, shortlist.data(), listed, guess, found.data());
        for (double bound : {widening * typical, 4 * widening * typical, kInfinity})
          if (size < count) size = Collect(x, count, bound, found.data(), stack.data());
        double farthest = 0;
        for (int i = 0; i < size; ++i) farthest = std::max(farthest, found[i].square);
        Sort(found.data(), size, farthest, sorted.data());
        for (int i = 0; i < count; ++i) {
          distances[row * count + i] = std::sqrt(sorted[i].square);
          indices[row * count + i] = sorted[i].index;
        }
        const double last = sorted[count - 1].square;
        typical = std::min(8 * last, 0.25 * last + 0.75 * typical);
      }
    }
  }

 private:
  static Position At(const double* data, int64_t row) {
    Position x;
    std::copy_n(data + D * row, D, x.begin());
    return x;
  }

  static void Widen(Position& low, Position& high, const Position& x) {
#pragma GCC unroll 3
    for (int a = 0; a < D; ++a) low[a] = std::min(low[a], x[a]), high[a] = std::max(high[a], x[a]);
  }

  Node Enclose(int32_t begin, int32_t end) const {
    Node node{points[begin].position, points[begin].position, begin, end, 0};
    for (int32_t i = begin; i < end; ++i) Widen(node.low, node.high, points[i].position);
    return node;
  }

  // Cuts a box across the middle of its longest side. Points that coincide are divided evenly.
  void Split(int32_t number, int level) {
    const Node node = nodes[number];
    depth = std::max(depth, level);
    if (node.end - node.begin <= kLeafSize) return;
    int axis = 0;
    for (int a = 1; a < D; ++a)
      if (node.high[a] - node.low[a] > node.high[axis] - node.low[axis]) axis = a;
    const double middle = std::max(node.low[axis] / 2 + node.high[axis] / 2,
                                   std::nextafter(node.low[axis], kInfinity));
    int32_t cut = node.begin;
    for (int32_t i = node.begin; i < node.end; ++i) {
      const bool left = points[i].position[axis] < middle;
      std::swap(points[i], points[cut]);
      cut += left;
    }
    if (cut == node.end) cut = node.begin + (node.end - node.begin) / 2;
    const int32_t child = nodes[number].child = nodes.size();
    nodes[number].axis = axis;
    nodes.push_back(Enclose(node.begin, cut));
    nodes.push_back(Enclose(cut, node.end));
    Split(child, level + 1);
    Split(child + 1, level + 1);
  }

  // The same sum serves points and boxes, so that rounding cannot put a point nearer than its box.
  template <typename Gap>
  static double SumOfSquares(Gap gap) {
    double sum = 0;
#pragma GCC unroll 3
    for (int a = 0; a < D; ++a) sum += gap(a) * gap(a);
    return sum;
  }

  // The squared distance from a point to a box.
  static double SquareToBox(const Position& x, const Position& low, const Position& high) {
    return SumOfSquares([&](int a) { return x[a] - std::min(std::max(x[a], low[a]), high[a]); });
  }

  // The queries in the order of the leaves that they fall into.
  std::vector<Query> ByLeaf(const double* queries, int64_t length) const {
    std::vector<Query> order(length);
    for (int64_t row = 0; row < length; ++row) {
      const Node* node = nodes.data();
      while (node->child) {
        const Node* first = &nodes[node->child];
        node = first + (queries[D * row + node->axis] > first->high[node->axis]);
      }
      order[row] = {node->begin, row};
    }
    std::sort(order.begin(), order.end());
    return order;
  }

  // Writes those of some points that lie within the bound, and counts them.
  static int Scan(const Position& x, const Point* some, int length, double bound,
                  Candidate* found) {
    int size = 0;
    for (const Point* p = some; p < some + length; ++p) {
      const double square = SumOfSquares([&](int a) { return x[a] - p->position[a]; });
      found[size] = {square, p->index};
      size += square <= bound;
    }
    return size;
  }

  // Finds all the points within the bound of a box, or none if the shortlist has no room for them.
  int Shortlist(const Position& low, const Position& high, double bound,
                std::vector<Point>& shortlist, Visit* stack) const {
    size_t size = 0;
    int top = 0;
    for (stack[top++] = {0, 0}; top > 0;) {
      const Node& node = nodes[stack[--top].node];
      const auto gap = [&](int a) {
        return std::max(std::max(node.low[a] - high[a], low[a] - node.high[a]), 0.0);
      };
      if (SumOfSquares(gap) > bound) continue;
      if (node.child) {
        stack[top++].node = node.child, stack[top++].node = node.child + 1;
        continue;
      }
      if (size + kLeafSize > shortlist.size()) return 0;
      for (int32_t i = node.begin; i < node.end; ++i) {
        shortlist[size] = points[i];
        size += SquareToBox(points[i].position, low, high) <= bound;
      }
    }
    return size;
  }

  // Finds points within the bound, among them the `count` nearest if there are that many.
  int Collect(const Position& x, int count, double bound, Candidate* found, Visit* stack) const {
    int size = 0, top = 0;
    for (stack[top++] = {0, 0}; top > 0;) {
      const Visit visit = stack[--top];
      if (visit.square > bound) continue;
      const Node& node = nodes[visit.node];
      if (node.child) {
        const Node* pair = &nodes[node.child];
        const double first = SquareToBox(x, pair[0].low, pair[0].high);
        const double second = SquareToBox(x, pair[1].low, pair[1].high);
        const int nearer = second < first;
        stack[top] = {std::max(first, second), node.child + 1 - nearer};
        top += std::max(first, second) <= bound;
        stack[top] = {std::min(first, second), node.child + nearer};
        top += std::min(first, second) <= bound;
        continue;
      }
      size += Scan(x, &points[node.begin], node.end - node.begin, bound, found + size);
      if (size >= 2 * int64_t{count} + kLeafSize) {
        std::nth_element(found, found + count - 1, found + size);
        bound = found[count - 1].square, size = count;
      }
    }
    return size;
  }

  std::vector<Point> points;
  std::vector<Node> nodes;
  int depth = 0;
};

}  // namespace
}  // namespace rbfx

// The tree of one or more finite points; null if memory runs out.
RBFX_EXPORT void* RbfxMakeTree(const double* points, int64_t length, int64_t dimension) try {
  rbfx::AnyTree* tree;
  if (dimension == 1) tree = new rbfx::Tree<1>(points, length);
  else if (dimension == 2) tree = new rbfx::Tree<2>(points, length);
  else tree = new rbfx::Tree<3>(points, length);
  return tree;
} catch (const std::bad_alloc&) {
  return nullptr;
}

RBFX_EXPORT void RbfxFreeTree(rbfx::AnyTree* tree) { delete tree; }

// The tree has at least `count` points, and the queries are finite. False if memory runs out.
RBFX_EXPORT bool RbfxSearchTree(const rbfx::AnyTree* tree, const double* queries, int64_t length,
                                int64_t count, double* distances, int32_t* indices) try {
  tree->Search(queries, length, count, distances, indices);
  return true;
} catch (const std::bad_alloc&) {
  return false;
}
