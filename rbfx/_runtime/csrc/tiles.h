// Small dense linear algebra on SIMD vectors, each lane of which belongs to another matrix.
//
// Everything goes by tiles of 3 x 3, whose nine sums fit in the registers of every instruction set
// and hide the latency of an addition. A tile at an edge reads up to two rows beyond its matrix,
// so storage needs a margin; what comes of those rows is not used.
#pragma once

#include <algorithm>
#include <cstdint>

// Vectors pass by reference, and everything is inlined: the calling convention for them differs
// between instruction sets.
#define RBFX_ALWAYS __attribute__((always_inline))
#define RBFX_INLINE inline RBFX_ALWAYS
#define RBFX_EACH(i) _Pragma("GCC unroll 3") for (int i = 0; i < 3; ++i)

namespace rbfx {

// A matrix in someone else's memory. `down` and `across` are the strides of its rows and columns.
template <typename V>
struct View {
  V* data;
  int64_t down, across = 1;

  RBFX_INLINE V& operator()(int64_t i, int64_t j) const { return data[i * down + j * across]; }
  // For an entry that is used several times. GCC would otherwise load it again for each use.
  RBFX_INLINE const volatile V& Once(int64_t i, int64_t j) const { return (*this)(i, j); }
  RBFX_INLINE View From(int64_t i, int64_t j = 0) const { return {&(*this)(i, j), down, across}; }
  RBFX_INLINE View Transposed() const { return {data, across, down}; }
  // The first `size` columns from right to left.
  RBFX_INLINE View Mirrored(int64_t size) const { return {&(*this)(0, size - 1), down, -across}; }
  // The transpose, read from its last corner: a lower triangle stays one.
  RBFX_INLINE View Backwards(int64_t size) const {
    return {&(*this)(size - 1, size - 1), -across, -down};
  }
};

template <typename V>
struct Tile {
  V at[3][3] = {};

  // Adds x y^T over the columns from `begin` to `end`.
  RBFX_INLINE void Add(View<V> x, View<V> y, int64_t begin, int64_t end) {
    for (int64_t k = begin; k < end; ++k) {
      const V right[3] = {y.Once(0, k), y.Once(1, k), y.Once(2, k)};
      RBFX_EACH(i) {
        const V left = x.Once(i, k);
        RBFX_EACH(j) at[i][j] += left * right[j];
      }
    }
  }

  RBFX_INLINE void Read(View<V> x) { RBFX_EACH(i) RBFX_EACH(j) at[i][j] = x(i, j); }

  // Subtracts this tile times y from x, over the columns from `begin` to `end`.
  RBFX_INLINE void Subtract(View<V> x, View<V> y, int64_t begin, int64_t end) const {
    for (int64_t k = begin; k < end; ++k) {
      const V y0 = y.Once(0, k), y1 = y.Once(1, k), y2 = y.Once(2, k);
      RBFX_EACH(i) x(i, k) = x(i, k) - at[i][0] * y0 - at[i][1] * y1 - at[i][2] * y2;
    }
  }
};

// Which factor of a product is zero left of its diagonal, and whether only the entries from the
// result's diagonal on are wanted.
enum Structure { kDense = 0, kLeftUpper = 1, kRightUpper = 2, kUpperResult = 4 };

// Calls use(i, j, entry) for the entries of x y^T. The factors have `length` columns.
template <int structure, typename V, typename Use>
RBFX_INLINE void Multiply(View<V> x, int64_t rows, View<V> y, int64_t columns, int64_t length,
                          Use use) {
  for (int64_t i = 0; i < rows; i += 3)
    for (int64_t j = structure & kUpperResult ? i : 0; j < columns; j += 3) {
      Tile<V> tile;
      const int64_t begin = structure & kRightUpper ? j : structure & kLeftUpper ? i : 0;
      tile.Add(x.From(i), y.From(j), begin, length);
      RBFX_EACH(a) RBFX_EACH(b) {
        const bool wanted = !(structure & kUpperResult) || b >= a || j > i;
        if (wanted && i + a < rows && j + b < columns) use(i + a, j + b, tile.at[a][b]);
      }
    }
}

// Solves with a lower triangle, in place, for three rows of x that are zero left of `begin`.
// The triangle's diagonal holds the inverses of its pivots, or is taken for ones.
template <bool unit, typename V>
RBFX_INLINE void Substitute(View<V> lower, View<V> x, int64_t begin, int64_t size) {
  for (int64_t j = begin; j < size; j += 3) {
    Tile<V> tile;
    tile.Add(x, lower.From(j), begin, j);
    RBFX_EACH(b) if (j + b < size) RBFX_EACH(a) {
      V entry = x(a, j + b) - tile.at[a][b];
      RBFX_EACH(c) if (c < b) entry -= lower(j + b, j + c) * tile.at[a][c];
      if (!unit) entry *= lower(j + b, j + b);
      x(a, j + b) = tile.at[a][b] = entry;
    }
  }
}

}  // namespace rbfx
