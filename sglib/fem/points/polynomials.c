/* Polynomials of a DEGREE in D variables, with TERMS monomials whose exponents are POWERS.
   They are taken about the point whose coordinates are all ORIGIN.


   Row r of `coefficients` holds, for each monomial, those of `width` polynomials. Point p reads
   the row `rows[p]`. */

#include <stdint.h>

static const int powers[TERMS][D] = POWERS;

static inline void monomials(const double *point, double *values)
{
    double table[D][DEGREE + 1];
    for (int axis = 0; axis < D; axis++) {
        table[axis][0] = 1;
        for (int k = 1; k <= DEGREE; k++)
            table[axis][k] = table[axis][k - 1] * (point[axis] - ORIGIN);
    }
    for (int m = 0; m < TERMS; m++) {
        values[m] = 1;
        for (int axis = 0; axis < D; axis++)
            values[m] *= table[axis][powers[m][axis]];
    }
}

void evaluate(int64_t count, int64_t width, const int64_t *rows, const double (*points)[D],
              const double (*coefficients)[TERMS][width], double (*values)[width])
{
    for (int64_t p = 0; p < count; p++) {
        double terms[TERMS];
        monomials(points[p], terms);
        for (int64_t c = 0; c < width; c++) {
            double sum = 0;
            for (int m = 0; m < TERMS; m++)
                sum += terms[m] * coefficients[rows[p]][m][c];
            values[p][c] = sum;
        }
    }
}

/* The transpose of `evaluate`. It adds to the coefficients. */
void spread(int64_t count, int64_t width, const int64_t *rows, const double (*points)[D],
            double (*coefficients)[TERMS][width], const double (*values)[width])
{
    for (int64_t p = 0; p < count; p++) {
        double terms[TERMS];
        monomials(points[p], terms);
        for (int m = 0; m < TERMS; m++)
            for (int64_t c = 0; c < width; c++)
                coefficients[rows[p]][m][c] += terms[m] * values[p][c];
    }
}
