// Solves one stencil system in each SIMD lane, by the null-space method.
//
// Lanes cannot pivot apart from each other, and the matrix B of pivoted.h is indefinite. But with
// Householder's factorisation P = Q [R; 0],
//
//     diag(Q, I)^T B diag(Q, I) = [[A11, A21^T, R], [A21, A22, 0], [R^T, 0, 0]],
//
// where A22 is definite for any conditionally definite kernel, so A22 = L D L^T is stable without
// pivots. Q is orthogonal, so the inverse of this form has the Frobenius norm of B^-1. A lane whose
// factors grow is solved again with pivoting.
//
// A dropped monomial, whose column of P is zero, would give its lane a larger null space than the
// others have. So it gets a spare node, at which it alone is not zero; that holds its coefficient
// at zero. A lane that needs fewer spare nodes leaves the rest coupled to nothing.
#pragma once

#include <array>
#include <vector>

#include "pivoted.h"
#include "tiles.h"

namespace rbfx {

using Double2 = double __attribute__((vector_size(16)));
using Double4 = double __attribute__((vector_size(32)));
using Double8 = double __attribute__((vector_size(64)));

// A spare node's one entry, which leaves no trace in the norm of the inverse.
constexpr double kSpare = 0x1p200;

inline int64_t DroppedCount(const Batch& batch, int64_t s) {
  const double* corner = batch.corner + s * batch.q;
  return batch.q - std::count(corner, corner + batch.q, 0.0);
}

// This thread's memory, which starts as zeros. It is kept between calls with the same layout,
// since most are too short to make up for clearing it.
inline double* Storage(std::array<int64_t, 3> layout, int64_t size) {
  thread_local std::vector<double> storage;
  thread_local std::array<int64_t, 3> last{};
  if (layout != last) last = {}, storage.assign(size, 0.0), last = layout;
  return storage.data();
}

template <typename V>
class Lanes {
  static constexpr int W = sizeof(V) / sizeof(double);
  using Matrix = View<V>;

 public:
  // For systems with up to `spare` dropped monomials.
  RBFX_INLINE Lanes(const Batch& batch, int64_t spare) : batch(batch), q(batch.q) {
    const int64_t nodes = batch.n + spare, free = nodes - q, most = std::max(q, free);
    // All the matrices are cut from one block of memory.
    const struct {
      Matrix& matrix;
      int64_t rows, columns;
    } parts[] = {{a, nodes, nodes}, {u, q, nodes}, {gram, q, 3}, {w, 3, nodes}, {g, 3, q},
                 {r, q, q}, {r_inverse, q, q}, {schur, q, q}, {y, q, free}, {z, q, free},
                 {l_inverse, free, free}, {d_inverse, 1, free}, {work, most, most}};
    int64_t size = 4 * (nodes + 4);  // The margins that tiles.h asks for.
    for (const auto& part : parts) size += WholeTiles(part.rows) * (WholeTiles(part.columns) | 1);
    const auto address = reinterpret_cast<uintptr_t>(Storage({W, nodes, q}, W * (size + 1)));
    V* next = reinterpret_cast<V*>((address + sizeof(V) - 1) / sizeof(V) * sizeof(V));
    next += 2 * (nodes + 4);
    for (const auto& part : parts) {
      part.matrix = {next, WholeTiles(part.columns) | 1};  // Odd strides spread over the cache.
      next += WholeTiles(part.rows) * part.matrix.down;
    }
  }

  // Solves systems first, ..., first + W - 1, as far as they come before `end`.
  RBFX_INLINE void Solve(int64_t first, int64_t end) {
    n = batch.n;
    for (int l = 0; l < W; ++l) {
      system[l] = std::min(first + l, end - 1);
      n = std::max(n, batch.n + DroppedCount(batch, system[l]));
    }
    m = n - q;
    V norm, growth, inverse_norm{};
    Load(norm);
    AddSpareNodes(norm, inverse_norm);
    for (int64_t c = 0; c < q; c += 3) {
      FindReflectors(c);
      for (int64_t j = c + 3; j < q; j += 3) Reflect<false>(c, Rows(u).From(j));
      ReflectKernelBlock(c);
    }
    Factorise(growth);
    AddInverseNorm(inverse_norm);
    for (int64_t column = 0; column < batch.k; column += 3) SolveColumns(column);
    for (int l = 0; l < W && first + l < end; ++l) {
      const double condition = std::sqrt(norm[l] * inverse_norm[l]);
      batch.condition[system[l]] = condition;
      if (!(growth[l] * growth[l] <= 4 * batch.n * norm[l]) || !std::isfinite(condition))
        SolvePivoted(batch, system[l]);
    }
  }

 private:
  // The next multiple of the size of a tile.
  static RBFX_INLINE int64_t WholeTiles(int64_t size) { return (size + 2) / 3 * 3; }

  // Tells the compiler that a row's entries are adjacent.
  static RBFX_INLINE Matrix Rows(Matrix x) { return {x.data, x.down}; }

  static RBFX_INLINE void AddDot(V& sum, const V* x, const V* y, int64_t length) {
    V even{}, odd{};
    int64_t i = 0;
    for (; i + 1 < length; i += 2) even += x[i] * y[i], odd += x[i + 1] * y[i + 1];
    if (i < length) even += x[i] * y[i];
    sum += even + odd;
  }

  // Copies `length` adjacent numbers of each system, and adds their squares to `sum`.
  RBFX_INLINE void Gather(V* out, int64_t step, const double* data, int64_t stride, int64_t length,
                          V& sum) const {
    const double* from[W];
    V squares{};
#pragma GCC unroll 8
    for (int l = 0; l < W; ++l) from[l] = data + system[l] * stride;
    for (int64_t i = 0; i < length; ++i) {
      V lanes{};
#pragma GCC unroll 8
      for (int l = 0; l < W; ++l) lanes[l] = from[l][i];
      out[i * step] = lanes;
      squares += lanes * lanes;
    }
    sum += squares;
  }

  // Reads the lower triangle of A, and P^T into u; `norm` is |B|_F^2.
  RBFX_INLINE void Load(V& norm) {
    const int64_t size = batch.n;
    V half{}, diagonal{};
    for (int64_t i = 0; i < size; ++i) {
      const int64_t step = batch.Step(i), first = step > 0 ? 0 : i;
      Gather(&a(i, first), step, batch.a + batch.Start(i) - first, batch.FoldedSize(), i + 1, half);
      Gather(&u(0, i), u.down, batch.p + i * q, size * q, q, half);
      diagonal += a(i, i) * a(i, i);
    }
    norm = 2 * half - diagonal;
    for (int64_t i = size; i < WholeTiles(n); ++i) {
      std::fill_n(&a(i, 0), i + 1, V{});
      for (int64_t j = 0; j < q; ++j) u(j, i) = V{};
    }
    for (int64_t j = q; j < WholeTiles(q); ++j) std::fill_n(&u(j, 0), WholeTiles(n), V{});
    for (int64_t i = 0; i < n; i += 3)  // Tiles on the diagonal are kept whole.
      a(i, i + 1) = a(i + 1, i), a(i, i + 2) = a(i + 2, i), a(i + 1, i + 2) = a(i + 2, i + 1);
  }

  // The corner's entries are uncoupled from the rest of B, so they go straight into both norms.
  RBFX_INLINE void AddSpareNodes(V& norm, V& inverse_norm) {
    for (int l = 0; l < W && n > batch.n; ++l) {
      int64_t node = batch.n;
      for (int64_t j = 0; j < q; ++j)
        if (const double corner = batch.corner[system[l] * q + j]) {
          u(j, node++)[l] = kSpare;
          norm[l] += corner * corner, inverse_norm[l] += 1 / (corner * corner);
        }
      for (; node < n; ++node) a(node, node)[l] = kSpare;
    }
  }

  // Replaces rows c to c + 2 of u by the vectors of Householder reflectors I - tau v v^T, and moves
  // their part of R^T to r. `gram` gets their inner products, with tau on the diagonal.
  RBFX_INLINE void FindReflectors(int64_t c) {
    for (int64_t j = c; j < c + 3; ++j) {
      if (j >= q) {
        std::fill_n(&gram(j, 0), 3, V{});
        continue;
      }
      V* __restrict v = &u(j, 0);
      for (int64_t i = 0; i < j; ++i) r(j, i) = v[i];
      std::fill(v + c, v + j, V{});
      V square{}, length{};
      AddDot(square, v + j, v + j, n - j);
#pragma GCC unroll 8
      for (int l = 0; l < W; ++l) length[l] = std::sqrt(square[l]);
      length = v[j] < 0 ? -length : length;
      v[j] += length;
      const V tau = gram(j, j - c) = 1 / (length * v[j]);
      r(j, j) = -tau * v[j];
      for (int64_t other = c; other < std::min(c + 3, q); ++other) {
        if (other == j) continue;
        V dot{}, *x = &u(other, 0);
        AddDot(dot, v + j, x + j, n - j);
        if (other < j) {
          gram(j, other - c) = dot;
          continue;
        }
        dot *= tau;
        for (int64_t i = j; i < n; ++i) x[i] -= dot * v[i];
      }
    }
  }

  // Three reflections in a row subtract multiples of their vectors from x. This computes those
  // multipliers from the inner products of x with the vectors, as in the compact WY form.
  template <bool backwards>
  RBFX_INLINE void ToMultipliers(int64_t c, Tile<V>& tile) const {
    const Matrix t = backwards ? Rows(gram).From(c).Backwards(3) : Rows(gram).From(c);
    RBFX_EACH(i) {
      V &first = tile.at[i][backwards ? 2 : 0], &last = tile.at[i][backwards ? 0 : 2];
      first *= t(0, 0);
      tile.at[i][1] = (tile.at[i][1] - t(1, 0) * first) * t(1, 1);
      last = (last - t(2, 0) * first - t(2, 1) * tile.at[i][1]) * t(2, 2);
    }
  }

  // Applies reflectors c to c + 2 to three rows, or subtracts only a fraction of what they would.
  template <bool backwards>
  RBFX_INLINE void Reflect(int64_t c, Matrix x, double fraction = 1) const {
    Tile<V> tile;
    tile.Add(x, Rows(u).From(c), c, n);
    ToMultipliers<backwards>(c, tile);
    RBFX_EACH(i) RBFX_EACH(j) tile.at[i][j] *= fraction;
    tile.Subtract(x, Rows(u).From(c), c, n);
  }

  // Reflects A from both sides, as A - v^T w - w^T v.
  RBFX_INLINE void ReflectKernelBlock(int64_t c) {
    const Matrix a = Rows(this->a), w = Rows(this->w), v = Rows(u).From(c);
    for (int64_t i = 0; i < n; i += 3) {
      Tile<V> tile;
      tile.Add(a.From(i), v, c, i + 3);
      tile.Add(a.Transposed().From(i), v, std::max(c, i + 3), n);
      ToMultipliers<false>(c, tile);
      RBFX_EACH(row) RBFX_EACH(j) w(j, i + row) = tile.at[row][j];
    }
    Reflect<false>(c, w, 0.5);
    for (int64_t i = c; i < n; i += 3) {
      Tile<V> tile;
      tile.Read(v.Transposed().From(i));
      tile.Subtract(a.From(i), w, 0, i + 3);
      tile.Read(w.Transposed().From(i));
      tile.Subtract(a.From(i), v, c, i + 3);
    }
  }

  // A22 = L D L^T in place. `growth` is the trace of |L| |D| |L^T|, which bounds the rounding.
  RBFX_INLINE void Factorise(V& growth) {
    const Matrix l = Rows(a).From(q, q);
    V* scaled = w.data;
    growth = V{};
    for (int64_t j = 0; j < m; ++j) {
      for (int64_t c = 0; c < j; ++c) scaled[c] = -l(j, c) * l(c, c);
      AddDot(l(j, j), &l(j, 0), scaled, j);
      const V pivot = l(j, j), inverse = d_inverse.data[j] = 1 / pivot;
      V column = V{} + 1;
      for (int64_t i = j + 1; i < m; i += 3) {
        V sums[3] = {l(i, j), l(i + 1, j), l(i + 2, j)};
        for (int64_t c = 0; c < j; ++c) RBFX_EACH(row) sums[row] += l(i + row, c) * scaled[c];
        RBFX_EACH(row) if (i + row < m) {
          l(i + row, j) = sums[row] *= inverse;
          column += sums[row] * sums[row];
        }
      }
      growth += column * (pivot == kSpare ? V{} : pivot < 0 ? -pivot : pivot);
    }
  }

  // Makes the rows of x the columns of a lower triangle's inverse.
  template <bool unit>
  static RBFX_INLINE void Invert(Matrix lower, Matrix x, int64_t size) {
    for (int64_t i = 0; i < size; i += 3) {
      RBFX_EACH(row) for (int64_t j = i; j < size; ++j) x(i + row, j) = V{};
      RBFX_EACH(row) x(i + row, i + row) = V{} + 1;
      Substitute<unit>(lower, x.From(i), i, size);
    }
  }

  // |B^-1|_F^2 = |A22^-1|^2 + 2 |R^-1|^2 + 2 |R^-1 A21^T A22^-1|^2 + |R^-1 S R^-T|^2,
  // where S = A11 - A21^T A22^-1 A21.
  RBFX_INLINE void AddInverseNorm(V& total) {
    const Matrix a = Rows(this->a), y = Rows(this->y), z = Rows(this->z), work = Rows(this->work);
    const Matrix schur = Rows(this->schur), r_inverse = Rows(this->r_inverse);
    const Matrix l = a.From(q, q), l_inverse = Rows(this->l_inverse);
    const int64_t q = this->q, m = this->m;
    const V* d = d_inverse.data;
    V half{};  // Entries off the diagonal count twice.
    const auto add = [&](int64_t, int64_t, const V& x) RBFX_ALWAYS { half += x * x; };
    const auto add_symmetric = [&](int64_t i, int64_t j, const V& x) RBFX_ALWAYS {
      half += (i == j ? 0.5 * x : x) * x;
    };
    const auto keep = [&](int64_t i, int64_t j, const V& x) RBFX_ALWAYS { work(i, j) = x; };

    Invert<true>(l, l_inverse, m);
    for (int64_t i = 0; i < m; ++i)
      for (int64_t c = i; c < m; ++c) work(i, c) = l_inverse(i, c) * d[c];
    for (int64_t i = 0; i < m; ++i) std::fill(&work(i, i / 3 * 3), &work(i, i), V{});
    Multiply<kRightUpper | kUpperResult>(work, m, l_inverse, m, m, add_symmetric);
    for (int64_t i = 0; i < q; i += 3) {  // y = A21^T L^-T, and z = y D^-1
      for (int64_t c = 0; c < m; ++c) RBFX_EACH(row) y(i + row, c) = a(q + c, i + row);
      Substitute<true>(l, y.From(i), 0, m);
      for (int64_t c = 0; c < m; ++c) RBFX_EACH(row) z(i + row, c) = y(i + row, c) * d[c];
    }
    Multiply<kUpperResult>(y, q, z, q, m, [&](int64_t i, int64_t j, const V& x) RBFX_ALWAYS {
      schur(i, j) = schur(j, i) = (a(i, j) = a(j, i)) - x;
    });
    Invert<false>(Rows(r), r_inverse, q);
    for (int64_t i = 0; i < q; ++i) AddDot(half, &r_inverse(i, i), &r_inverse(i, i), q - i);
    Multiply<kLeftUpper>(r_inverse, q, z.Transposed(), m, q, keep);
    Multiply<kRightUpper>(work, q, l_inverse, m, m, add);
    Multiply<kLeftUpper | kUpperResult>(r_inverse, q, schur, q, q, keep);
    for (int64_t i = 0; i < q; ++i) std::fill(&work(i, i / 3 * 3), &work(i, i), V{});
    Multiply<kRightUpper | kUpperResult>(work, q, r_inverse, q, q, add_symmetric);
    total += 2 * half;
  }

  // Solves for up to three right-hand sides, by substitution alone so that the residual stays small.
  RBFX_INLINE void SolveColumns(int64_t first) {
    const Matrix a = Rows(this->a), l = a.From(q, q), r = Rows(this->r);
    const Matrix b = Rows(w), g = Rows(this->g), b2 = b.From(0, q);
    const int64_t k = batch.k, count = std::min<int64_t>(3, k - first), size = batch.n + q;
    V unused{};
    for (int64_t row = count; row < 3; ++row)
      std::fill_n(&b(row, 0), n, V{}), std::fill_n(&g(row, 0), q, V{});
    for (int64_t i = 0; i < size; ++i) {
      const Matrix to = i < batch.n ? b.From(0, i) : g.From(0, i - batch.n);
      Gather(to.data, to.down, batch.rhs + i * k + first, size * k, count, unused);
    }
    for (int64_t i = batch.n; i < n; ++i) RBFX_EACH(row) b(row, i) = V{};
    for (int64_t c = 0; c < q; c += 3) Reflect<false>(c, b);

    Substitute<false>(r, g, 0, q);  // R^T u1 = g
    Multiply<kDense>(g, 3, a.From(q), m, q,  // A22 u2 = b2 - A21 u1
                     [&](int64_t i, int64_t j, const V& x) RBFX_ALWAYS { b2(i, j) -= x; });
    Substitute<true>(l, b2, 0, m);
    for (int64_t j = 0; j < m; ++j) RBFX_EACH(row) b2(row, j) *= d_inverse.data[j];
    Substitute<true>(l.Backwards(m), b2.Mirrored(m), 0, m);
    for (int64_t j = 0; j < q; ++j) RBFX_EACH(row) std::swap(b(row, j), g(row, j));
    Multiply<kDense>(b, 3, a.Transposed(), q, n,  // R g = b1 - A11 u1 - A21^T u2
                     [&](int64_t i, int64_t j, const V& x) RBFX_ALWAYS { g(i, j) -= x; });
    Substitute<false>(r.Backwards(q), g.Mirrored(q), 0, q);
    for (int64_t c = WholeTiles(q) - 3; c >= 0; c -= 3) Reflect<true>(c, b);

    for (int lane = 0; lane < W; ++lane)
      for (int64_t row = 0; row < count; ++row) {
        const int64_t start = system[lane] * size * k + first + row;
        for (int64_t i = 0; i < batch.n; ++i) batch.x[start + i * k] = b(row, i)[lane];
        for (int64_t j = 0, at = start + batch.n * k; j < q; ++j, at += k) {
          const double corner = batch.corner[system[lane] * q + j];
          batch.x[at] = corner == 0 ? g(row, j)[lane] : batch.rhs[at] / corner;
        }
      }
  }

  const Batch& batch;
  const int64_t q;
  int64_t n, m;  // The nodes, with the spare ones; and the size of the null space.
  int64_t system[W];
  Matrix a;             // The lower triangle of A, then of Q^T A Q, with L and D in place of A22.
  Matrix u, gram;       // P^T, then the reflectors' vectors; and their inner products.
  Matrix r, r_inverse;  // R^T, with the inverses of its pivots on the diagonal; and R^-1.
  Matrix w, g;          // Three rows of work over the nodes, and three over the monomials.
  Matrix schur, y, z;   // S and its factors, in AddInverseNorm.
  Matrix l_inverse, d_inverse, work;
};

// Solves the systems from `begin` to `end`.
template <typename V>
RBFX_INLINE void SolveRange(const Batch& batch, int64_t begin, int64_t end) {
  if (batch.n < batch.q) {
    for (int64_t s = begin; s < end; ++s) SolvePivoted(batch, s);
    return;
  }
  int64_t spare = 0;
  for (int64_t s = begin; s < end; ++s) spare = std::max(spare, DroppedCount(batch, s));
  Lanes<V> lanes(batch, spare);
  for (int64_t first = begin; first < end; first += sizeof(V) / sizeof(double))
    lanes.Solve(first, end);
}

}  // namespace rbfx
