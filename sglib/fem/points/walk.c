/* Walking along straight paths through a mesh of simplices. D is the dimension. */

#include <math.h>
#include <stdint.h>

#define WALL (-1)              /* across a facet. Anything less stands for another rank's cell */
#define MOST_CROSSINGS 1000000 /* of one path. On a periodic mesh nothing else ends a long one */
#define ROUNDING 1e-12

typedef struct {
    double first[D];         /* its first vertex */
    double slopes[D + 1][D]; /* the gradients of its barycentric coordinates */
    double laps[D + 1][D];   /* what a point's coordinates gain across each facet */
} Cell;

static double dot(const double *a, const double *b)
{
    double sum = 0;
    for (int axis = 0; axis < D; axis++)
        sum += a[axis] * b[axis];
    return sum;
}

/* The barycentric coordinates are b - s * fall at the share s of a path. Give the facet by which
   the path leaves the cell, and its share there, or -1 and 1 if it ends inside. */
static int way_out(const double *b, const double *fall, double *share)
{
    double fastest = 1;
    for (int i = 0; i <= D; i++)
        fastest = fall[i] > fastest ? fall[i] : fastest;

    int facet = -1;
    *share = 1;
    for (int i = 0; i <= D; i++) {
        int along_it = fall[i] <= ROUNDING * fastest;
        if (!along_it && b[i] - fall[i] < -ROUNDING && b[i] < *share * fall[i]) {
            facet = i;
            *share = b[i] / fall[i];
        }
    }
    return facet;
}

/* Follow each path of `todo` back by its shift, until it ends or meets a wall.

   `rows` holds each path's cell, and `ends` its first point, which gains the laps on the way. When
   a path stops, `ends` has the point where it did, and then the share of the path that it went.
   `reference` has that point in the reference cell, and `facets` the wall's facet, or -1.

   `todo` is left with the paths that have stopped short of another rank's cell, and `wanted` with
   what stands for those cells. The result is their count, or -1 if a path is too long. */
int64_t walk(int64_t count, int64_t *todo, int64_t *wanted, const Cell *cells,
             const int64_t (*across)[D + 1], const double (*shifts)[D], int64_t *rows,
             double (*ends)[D + 1], double (*reference)[D], int8_t *facets)
{
    int64_t stopped = 0;
    for (int64_t k = 0; k < count; k++) {
        int64_t p = todo[k];
        for (int crossings = 0;; crossings++) {
            if (crossings > MOST_CROSSINGS)
                return -1;
            const Cell *cell = &cells[rows[p]];
            double offset[D], b[D + 1], fall[D + 1], share;
            for (int axis = 0; axis < D; axis++)
                offset[axis] = ends[p][axis] - cell->first[axis];
            for (int i = 0; i <= D; i++) {
                b[i] = (i == 0) + dot(cell->slopes[i], offset);
                fall[i] = dot(cell->slopes[i], shifts[p]);
            }
            int facet = way_out(b, fall, &share);
            int64_t next = facet < 0 ? WALL : across[rows[p]][facet];
            if (next < WALL) {
                todo[stopped] = p;
                wanted[stopped++] = next;
                break;
            }
            if (next == WALL) {
                for (int axis = 0; axis < D; axis++) {
                    reference[p][axis] = b[axis + 1] - share * fall[axis + 1];
                    ends[p][axis] -= share * shifts[p][axis];
                }
                ends[p][D] = share;
                facets[p] = facet;
                break;
            }
            for (int axis = 0; axis < D; axis++)
                ends[p][axis] += cell->laps[facet][axis];
            rows[p] = next;
        }
    }
    return stopped;
}
