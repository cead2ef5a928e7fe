// A batch of stencil systems, and Gaussian elimination with row pivoting for one of them.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <vector>

namespace rbfx {

// `count` systems B X = rhs with B = [[A, P], [P^T, diag(corner)]], all row-major. A is the kernel
// matrix of n nodes, P has their q monomials, and there are k right-hand sides. `corner` is zero
// but for a monomial that was dropped, whose column of P is zero.
//
// A is symmetric, so only its lower triangle is stored, folded into a rectangle: row i of that
// starts with row i of the triangle, and ends with row n - 1 - i from right to left.
struct Batch {
  int64_t count, n, q, k, width;
  const double* a;       // count x (n + 1) / 2 x width
  const double* p;       // count x n x q
  const double* corner;  // count x q
  const double* rhs;     // count x (n + q) x k
  double* x;             // count x (n + q) x k
  double* condition;     // count: |B|_F |B^-1|_F

  int64_t FoldedSize() const { return (n + 1) / 2 * width; }
  // Where row i of A's lower triangle starts, and the step from one of its entries to the next.
  int64_t Start(int64_t i) const { return 2 * i < n ? i * width : (n - i) * width - 1; }
  int64_t Step(int64_t i) const { return 2 * i < n ? 1 : -1; }
};

// Solves system `s`, whatever its structure. A singular one gets an infinite condition.
inline void SolvePivoted(const Batch& batch, int64_t s) {
  const int64_t n = batch.n, q = batch.q, k = batch.k, size = n + q, width = 2 * size + k;
  std::vector<double> storage(size * width, 0.0);  // [B | I | rhs]
  auto row = [&](int64_t i) { return storage.data() + i * width; };
  for (int64_t i = 0; i < n; ++i) {
    const double* lower = batch.a + s * batch.FoldedSize() + batch.Start(i);
    for (int64_t j = 0; j <= i; ++j) row(i)[j] = row(j)[i] = lower[j * batch.Step(i)];
    for (int64_t j = 0; j < q; ++j) row(i)[n + j] = row(n + j)[i] = batch.p[(s * n + i) * q + j];
  }
  for (int64_t j = 0; j < q; ++j) row(n + j)[n + j] = batch.corner[s * q + j];
  double norm = 0, inverse_norm = 0;
  for (int64_t i = 0; i < size; ++i) {
    for (int64_t j = 0; j < size; ++j) norm += row(i)[j] * row(i)[j];
    row(i)[size + i] = 1;
    std::copy_n(batch.rhs + (s * size + i) * k, k, row(i) + 2 * size);
  }
  auto subtract = [&](int64_t i, int64_t c, double factor, int64_t from) {
    double* __restrict target = row(i);
    const double* __restrict source = row(c);
    int64_t j = from;
    for (; j + 4 <= width; j += 4)
      for (int l = 0; l < 4; ++l) target[j + l] -= factor * source[j + l];
    for (; j < width; ++j) target[j] -= factor * source[j];
  };
  for (int64_t c = 0; c < size; ++c) {
    int64_t pivot = c;
    for (int64_t i = c + 1; i < size; ++i)
      if (std::abs(row(i)[c]) > std::abs(row(pivot)[c])) pivot = i;
    if (pivot != c) std::swap_ranges(row(c), row(c) + width, row(pivot));
    for (int64_t i = c + 1; i < size; ++i) subtract(i, c, row(i)[c] / row(c)[c], c + 1);
  }
  for (int64_t c = size - 1; c >= 0; --c) {
    for (int64_t j = size; j < width; ++j) row(c)[j] /= row(c)[c];
    for (int64_t i = 0; i < c; ++i) subtract(i, c, row(i)[c], size);
    for (int64_t j = size; j < 2 * size; ++j) inverse_norm += row(c)[j] * row(c)[j];
    std::copy_n(row(c) + 2 * size, k, batch.x + (s * size + c) * k);
  }
  const double condition = std::sqrt(norm * inverse_norm);
  batch.condition[s] = std::isnan(condition) ? std::numeric_limits<double>::infinity() : condition;
}

}  // namespace rbfx
