// Solves one stencil system in each SIMD lane, by the null-space method.
//
// Lanes cannot pivot apart from each other, and B is indefinite. But with P = Q [R; 0],
//
//     diag(Q, I)^T B diag(Q, I) = [[A11, A21^T, R], [A21, A22, 0], [R^T, 0, 0]],
//
// where A22 is definite for any conditionally definite kernel, so A22 = L D L^T is stable without
// pivots. Q is orthogonal, so the inverse of this form has the Frobenius norm of B^-1. A lane whose
// factors grow, or whose corner is not zero, is solved again with pivoting.
#pragma once

#include "pivoted.h"

#define RBFX_INLINE inline __attribute__((always_inline))

namespace rbfx {

using Double2 = double __attribute__((vector_size(16)));
using Double4 = double __attribute__((vector_size(32)));
using Double8 = double __attribute__((vector_size(64)));

template <typename V>
class Lanes {
  static constexpr int W = sizeof(V) / sizeof(double);

 public:
  RBFX_INLINE explicit Lanes(const Batch& batch)
      : batch(batch), n(batch.n), q(batch.q), m(n - q),
        storage(W * (1 + n * n + 2 * q * n + 3 * q * q + m * m + 2 * q * m + 3 * n + q)) {
    const auto address = reinterpret_cast<uintptr_t>(storage.data());
    a = reinterpret_cast<V*>((address + sizeof(V) - 1) / sizeof(V) * sizeof(V));
    p = a + n * n, v = p + q * n, r_inverse = v + q * n, schur = r_inverse + q * q;
    product = schur + q * q, l_inverse = product + q * q, y = l_inverse + m * m, z = y + q * m;
    d_inverse = z + q * m, work = d_inverse + n, b = work + n;
  }

  // Solves systems first, ..., first + W - 1, as far as the batch has them.
  RBFX_INLINE void Solve(int64_t first) {
    for (int l = 0; l < W; ++l) system[l] = std::min(first + l, batch.count - 1);
    V norm, growth, inverse_norm;
    Load(norm);
    for (int64_t c = 0; c < q; ++c) Reflect(c);
    Factorise(growth);
    InverseNorm(inverse_norm);
    for (int64_t column = 0; column < batch.k; ++column) Substitute(column);
    for (int l = 0; l < W && first + l < batch.count; ++l) {
      const double* corner = batch.corner + system[l] * q;
      const double condition = std::sqrt(norm[l] * inverse_norm[l]);
      batch.condition[system[l]] = condition;
      if (!(growth[l] * growth[l] <= 4 * n * norm[l]) || !std::isfinite(condition) ||
          std::any_of(corner, corner + q, [](double c) { return c != 0; }))
        SolvePivoted(batch, system[l]);
    }
  }

 private:
  // Vectors pass by reference: the calling convention for them differs between instruction sets.
  static RBFX_INLINE void AddDot(V& sum, const V* x, const V* y, int64_t length) {
    V even{}, odd{};
    int64_t i = 0;
    for (; i + 1 < length; i += 2) even += x[i] * y[i], odd += x[i + 1] * y[i + 1];
    if (i < length) even += x[i] * y[i];
    sum += even + odd;
  }

  static RBFX_INLINE void Subtract(V* __restrict x, const V& factor, const V* y, int64_t length) {
    const V f = factor;
#pragma GCC unroll 2
    for (int64_t i = 0; i < length; ++i) x[i] -= f * y[i];
  }

  RBFX_INLINE void Gather(V& out, const double* data, int64_t stride, int64_t offset) const {
    V lanes;
#pragma GCC unroll 8
    for (int l = 0; l < W; ++l) lanes[l] = data[system[l] * stride + offset];
    out = lanes;
  }

  // Reads the lower triangle of A by rows and P by columns; `norm` is |B|_F^2.
  RBFX_INLINE void Load(V& norm) {
    V half{};
    for (int64_t i = 0; i < n; ++i) {
      for (int64_t j = 0; j <= i; ++j) Gather(a[i * n + j], batch.a, n * n, i * n + j);
      for (int64_t j = 0; j < q; ++j) Gather(p[j * n + i], batch.p, n * q, i * q + j);
      AddDot(half, a + i * n, a + i * n, i);
      half += 0.5 * a[i * n + i] * a[i * n + i];
    }
    AddDot(half, p, p, q * n);
    norm = 2 * half;
  }

  // x <- (I - u u^T) x, for the reflector u of column c.
  RBFX_INLINE void ApplyReflector(int64_t c, V* x) const {
    V dot{};
    AddDot(dot, v + c * n + c, x + c, n - c);
    Subtract(x + c, dot, v + c * n + c, n - c);
  }

  // Zeroes column c of P below its diagonal, and reflects A from both sides.
  RBFX_INLINE void Reflect(int64_t c) {
    V* __restrict u = v + c * n;
    V* __restrict w = work;
    V* column = p + c * n;
    V square{}, length, scale;
    AddDot(square, column + c, column + c, n - c);
    for (int l = 0; l < W; ++l) length[l] = std::copysign(std::sqrt(square[l]), column[c][l]);
    column[c] += length;
    square = length * column[c];
    for (int l = 0; l < W; ++l) scale[l] = std::sqrt(square[l]);
    scale = 1 / scale;
    for (int64_t i = c; i < n; ++i) u[i] = column[i] * scale;
    column[c] = -length;
    for (int64_t j = c + 1; j < q; ++j) ApplyReflector(c, p + j * n);

    // w = A u, from the lower triangle, two rows at a time. u is zero above c.
    for (int64_t i = 0; i < n; ++i) w[i] = V{};
    const int64_t start = c + (n - c) % 2;
    if (start > c)
      for (int64_t j = 0; j <= c; ++j) w[j] = a[c * n + j] * u[c];
    for (int64_t i = start; i < n; i += 2) {
      const V *top = a + i * n, *bottom = top + n;
      const V u0 = u[i], u1 = u[i + 1];
      V s0 = top[i] * u0 + bottom[i] * u1, s1 = bottom[i] * u0 + bottom[i + 1] * u1;
      for (int64_t j = 0; j < c; ++j) w[j] = w[j] + top[j] * u0 + bottom[j] * u1;
      for (int64_t j = c; j < i; ++j) {
        const V a0 = top[j], a1 = bottom[j];
        w[j] = w[j] + a0 * u0 + a1 * u1;
        s0 += a0 * u[j], s1 += a1 * u[j];
      }
      w[i] = s0, w[i + 1] = s1;
    }
    // A <- A - u w^T - w u^T, after w <- w - (u^T w / 2) u.
    V dot{};
    AddDot(dot, u + c, w + c, n - c);
    dot *= 0.5;
    Subtract(w + c, dot, u + c, n - c);
    if (start > c) {
      Subtract(a + c * n, u[c], w, c + 1);
      a[c * n + c] -= u[c] * w[c];
    }
    for (int64_t i = start; i < n; i += 2) {
      V* __restrict top = a + i * n;
      V* __restrict bottom = top + n;
      const V u0 = u[i], u1 = u[i + 1], w0 = w[i], w1 = w[i + 1];
      for (int64_t j = 0; j < c; ++j) top[j] -= u0 * w[j], bottom[j] -= u1 * w[j];
      for (int64_t j = c; j <= i; ++j) {
        const V uj = u[j], wj = w[j];
        top[j] = top[j] - u0 * wj - w0 * uj;
        bottom[j] = bottom[j] - u1 * wj - w1 * uj;
      }
      bottom[i + 1] -= 2 * u1 * w1;
    }
  }

  RBFX_INLINE V* LRow(int64_t i) const { return a + (q + i) * n + q; }

  // A22 = L D L^T in place. `growth` is the trace of |L| |D| |L^T|, which bounds the rounding.
  RBFX_INLINE void Factorise(V& growth) {
    growth = V{};
    for (int64_t j = 0; j < m; ++j) {
      V* row = LRow(j);
      for (int64_t c = 0; c < j; ++c) work[c] = -row[c] * LRow(c)[c];
      AddDot(row[j], row, work, j);
      d_inverse[j] = 1 / row[j];
      V column = V{} + 1;
      for (int64_t i = j + 1; i < m; ++i) {
        V entry = LRow(i)[j];
        AddDot(entry, LRow(i), work, j);
        LRow(i)[j] = entry *= d_inverse[j];
        column += entry * entry;
      }
      growth += column * (row[j] < 0 ? -row[j] : row[j]);
    }
  }

  // |B^-1|_F^2 = |A22^-1|^2 + 2 |R^-1|^2 + 2 |A22^-1 A21 R^-T|^2 + |R^-1 S R^-T|^2,
  // where S = A11 - A21^T A22^-1 A21.
  RBFX_INLINE void InverseNorm(V& total) {
    V half{};  // Entries off the diagonal count twice.
    auto add = [&](const V* x, const V* y, int64_t length, double weight)
                   __attribute__((always_inline)) {
      V entry{};
      AddDot(entry, x, y, length);
      half += weight * entry * entry;
    };
    for (int64_t j = 0; j < m; ++j) l_inverse[j * m + j] = V{} + 1;  // L^-1, by columns
    for (int64_t i = 0; i < m; ++i) {
      for (int64_t j = 0; j < i; ++j) {
        V sum{};
        AddDot(sum, LRow(i) + j, l_inverse + j * m + j, i - j);
        l_inverse[j * m + i] = -sum;
      }
      for (int64_t j = 0; j < q; ++j) {  // Y = L^-1 A21, by columns
        V sum{};
        AddDot(sum, LRow(i), y + j * m, i);
        y[j * m + i] = a[(q + i) * n + j] - sum;
      }
    }
    for (int64_t i = 0; i < m; ++i) {
      for (int64_t c = i; c < m; ++c) work[c] = l_inverse[i * m + c] * d_inverse[c];
      for (int64_t j = 0; j <= i; ++j) add(work + i, l_inverse + j * m + i, m - i, j < i ? 1 : 0.5);
    }
    for (int64_t j = 0; j < q; ++j) {  // R^-1, by rows
      const V pivot = r_inverse[j * q + j] = 1 / p[j * n + j];
      half += pivot * pivot;
      for (int64_t i = 0; i < j; ++i) {
        V sum{};
        AddDot(sum, r_inverse + i * q + i, p + j * n + i, j - i);
        r_inverse[i * q + j] = sum *= -pivot;
        half += sum * sum;
      }
    }
    for (int64_t i = 0; i < q; ++i) {  // S, and Z = -D^-1 Y by rows
      for (int64_t c = 0; c < m; ++c) z[c * q + i] = work[c] = -y[i * m + c] * d_inverse[c];
      for (int64_t j = 0; j <= i; ++j) {
        V entry = a[i * n + j];
        AddDot(entry, work, y + j * m, m);
        schur[i * q + j] = schur[j * q + i] = entry;
      }
    }
    for (int64_t i = 0; i < q; ++i) {
      const V* row = r_inverse + i * q + i;
      for (int64_t c = 0; c < m; ++c) AddDot(work[c] = V{}, row, z + c * q + i, q - i);
      for (int64_t c = 0; c < m; ++c) add(l_inverse + c * m + c, work + c, m - c, 1);
      for (int64_t j = i; j < q; ++j) AddDot(product[j] = V{}, row, schur + j * q + i, q - i);
      for (int64_t j = i; j < q; ++j)
        add(product + j, r_inverse + j * q + j, q - j, j > i ? 1 : 0.5);
    }
    total = 2 * half;
  }

  // Solves for one right-hand side, by substitution alone so that the residual stays small.
  RBFX_INLINE void Substitute(int64_t column) {
    const int64_t k = batch.k, size = n + q;
    V *u = work, *g = b + n;
    for (int64_t i = 0; i < size; ++i) Gather(b[i], batch.rhs, size * k, i * k + column);
    for (int64_t c = 0; c < q; ++c) ApplyReflector(c, b);
    for (int64_t j = 0; j < q; ++j) {  // R^T u1 = g
      V sum{};
      AddDot(sum, p + j * n, u, j);
      u[j] = (g[j] - sum) * r_inverse[j * q + j];
    }
    for (int64_t i = q; i < n; ++i) {  // A22 u2 = b2 - A21 u1
      V sum{};
      AddDot(sum, a + i * n, u, i);
      u[i] = b[i] - sum;
    }
    for (int64_t i = 0; i < m; ++i) u[q + i] *= d_inverse[i];
    for (int64_t i = m - 1; i > 0; --i) Subtract(u + q, u[q + i], LRow(i), i);
    for (int64_t i = 0; i < n; ++i) {  // R g = b1 - A11 u1 - A21^T u2
      Subtract(b, u[i], a + i * n, std::min(i, q));
      if (i >= q) continue;
      V sum{};
      AddDot(sum, a + i * n, u, i + 1);
      b[i] -= sum;
    }
    for (int64_t j = q - 1; j >= 0; --j) {
      g[j] = b[j] * r_inverse[j * q + j];
      Subtract(b, g[j], p + j * n, j);
    }
    for (int64_t c = q - 1; c >= 0; --c) ApplyReflector(c, u);
    for (int l = 0; l < W; ++l) {
      double* x = batch.x + system[l] * size * k + column;
      for (int64_t i = 0; i < size; ++i) x[i * k] = i < n ? u[i][l] : b[i][l];
    }
  }

  const Batch& batch;
  const int64_t n, q, m;
  std::vector<double> storage;
  int64_t system[W];
  V *a, *p, *v, *r_inverse, *schur, *product, *l_inverse, *y, *z, *d_inverse, *work, *b;
};

template <typename V>
RBFX_INLINE void SolveRange(const Batch& batch, int64_t begin, int64_t end) {
  if (batch.n < batch.q) {
    for (int64_t s = begin; s < end; ++s) SolvePivoted(batch, s);
    return;
  }
  Lanes<V> lanes(batch);
  for (int64_t first = begin; first < end; first += sizeof(V) / sizeof(double))
    lanes.Solve(first);
}

}  // namespace rbfx
