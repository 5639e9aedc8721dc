/* Two sweeps in plain C, with derivatives by hand and no safeguards. */
#include <math.h>

/* Levenberg-Marquardt for a Gaussian line on a background. */

enum { D = 4 };
typedef struct { float squares, gradient[D], gram[D][D]; } Sums;

static Sums sums_at(const float *p, const float *x, const float *y, int rows) {
    float squares = 0, g0 = 0, g1 = 0, g2 = 0, g3 = 0;
    float h00 = 0, h01 = 0, h02 = 0, h03 = 0, h11 = 0, h12 = 0, h13 = 0, h22 = 0, h23 = 0;
    for (int i = 0; i < rows; i++) {
        float z = (x[i] - p[1]) / p[2], j0 = expf(-z * z / 2);
        float j1 = p[0] * j0 * z / p[2], j2 = j1 * z, r = p[0] * j0 + p[3] - y[i];
        squares += r * r;
        g0 += j0 * r, g1 += j1 * r, g2 += j2 * r, g3 += r;
        h00 += j0 * j0, h01 += j0 * j1, h02 += j0 * j2, h03 += j0;
        h11 += j1 * j1, h12 += j1 * j2, h13 += j1, h22 += j2 * j2, h23 += j2;
    }
    return (Sums){squares, {g0, g1, g2, g3},
        {{h00, h01, h02, h03}, {h01, h11, h12, h13}, {h02, h12, h22, h23}, {h03, h13, h23, rows}}};
}

/* Solves (JᵀJ + damping diag JᵀJ) step = −Jᵀr by elimination, and returns the decrement. */
static float solve(Sums s, float damping, float *step) {
    float decrement = 0;
    for (int k = 0; k < D; k++) s.gram[k][k] *= 1 + damping;
    for (int k = 0; k < D; k++) {
        decrement += s.gradient[k] * s.gradient[k] / s.gram[k][k];
        for (int i = k + 1; i < D; i++) {
            float multiple = s.gram[i][k] / s.gram[k][k];
            s.gradient[i] -= multiple * s.gradient[k];
            for (int j = k; j < D; j++) s.gram[i][j] -= multiple * s.gram[k][j];
        }
    }
    for (int k = D - 1; k >= 0; k--) {
        step[k] = -s.gradient[k];
        for (int j = k + 1; j < D; j++) step[k] -= s.gram[k][j] * step[j];
        step[k] /= s.gram[k][k];
    }
    return decrement;
}

void fit_peaks(float *params, const float *x, const float *y, int fits, int rows) {
    for (int fit = 0; fit < fits; fit++, params += D, x += rows, y += rows) {
        Sums here = sums_at(params, x, y, rows);
        float damping = 0.01f, trial[D];
        for (int pass = 0; pass < 200; pass++) {
            float decrement = solve(here, damping, trial);
            if (decrement < 1e-6f * here.squares && damping < 1) break;
            for (int k = 0; k < D; k++) trial[k] += params[k];
            Sums there = sums_at(trial, x, y, rows);
            damping *= there.squares <= here.squares ? 0.2f : 4;
            if (there.squares <= here.squares) {
                here = there;
                for (int k = 0; k < D; k++) params[k] = trial[k];
            }
        }
    }
}

/* The paper's two methods, for least squares with two parameters. */

typedef struct { double u, v; } Pair;
typedef struct { double a, b, c; } Symmetric; /* [[a, b], [b, c]] */

static Symmetric inverse(Symmetric m) {
    double scale = 1 / (m.a * m.c - m.b * m.b);
    return (Symmetric){m.c * scale, -m.b * scale, m.a * scale};
}

static Symmetric affine(double scale, Symmetric m, double shift) {
    return (Symmetric){scale * m.a + shift, scale * m.b, scale * m.c + shift};
}

static Pair times(Symmetric m, Pair p) {
    return (Pair){m.a * p.u + m.b * p.v, m.b * p.u + m.c * p.v};
}

static double loss(Pair theta, const Pair *x, const double *y, const int *rows, int size) {
    double total = 0;
    for (int k = 0; k < size; k++) {
        double r = x[rows[k]].u * theta.u + x[rows[k]].v * theta.v - y[rows[k]];
        total += r * r;
    }
    return total / (2 * size);
}

void run_trials(Pair *path, const Pair *x, const double *y, const Pair *start, const int *rows,
                int trials, int steps, int size, int filtered) {
    const double alpha = 0.9, beta = 0.2, s_inv = (1 - alpha * alpha) / beta;
    for (int trial = 0; trial < trials; trial++) {
        Pair theta = *start, mu = {0};
        Symmetric sigma = {0};
        for (int t = 0; t < steps; t++, rows += size) {
            Pair f = {0};
            Symmetric q = {0};
            for (int k = 0; k < size; k++) {
                Pair row = x[rows[k]], part = {row.u / size, row.v / size};
                double r = row.u * theta.u + row.v * theta.v - y[rows[k]];
                f.u += part.u * r, f.v += part.v * r;
                q.a += part.u * row.u, q.b += part.u * row.v, q.c += part.v * row.v;
            }
            Symmetric q_inv = inverse(q), gap = affine(1, q_inv, -s_inv);
            Pair way = times(q_inv, f);
            if (filtered && t > 0) {
                if (gap.a <= 0 || gap.a * gap.c <= gap.b * gap.b) q_inv = affine(1, q_inv, s_inv);
                Symmetric r_inv = inverse(affine(alpha * alpha, sigma, beta));
                Symmetric sum = {q_inv.a + r_inv.a, q_inv.b + r_inv.b, q_inv.c + r_inv.c};
                Pair fresh = times(q_inv, f), old = times(r_inv, mu);
                way = (Pair){fresh.u + alpha * old.u, fresh.v + alpha * old.v};
                sigma = inverse(affine(1, sum, -s_inv));
                mu = times(sigma, way);
            } else {
                mu = f, sigma = q;
            }
            double value = loss(theta, x, y, rows, size), slope = -way.u * f.u - way.v * f.v;
            Pair next;
            for (double length = 1; length >= 1.0 / 16; length /= 2) {
                next = (Pair){theta.u - length * way.u, theta.v - length * way.v};
                if (loss(next, x, y, rows, size) - value <= 0.95 * length * slope) break;
            }
            *path++ = theta = next;
        }
    }
}
