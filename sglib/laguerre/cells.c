/* Laguerre cells in D = 2 or 3 dimensions, by clipping a box with one plane for each rival.
 *
 * Parcel i has its own coordinates y: the basin's, less its label along each periodic axis. Against
 * an image of parcel j whose label lies d away, it keeps the y with
 *
 *     d·y <= u[j] - u[i] + ½ (the square of d's periodic part)
 *
 * Several threads may call `measure` at once, since each call has a work space of its own.
 */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#define ROOM 65608 /* for one cell's vertices, and for its planes */
#define EACH(a) for (int a = 0; a < D; a++)
#define BATCH 64 /* cells that a thread takes at a time */
#define ROWS 512 /* facets' rows that it takes at a time, so that neighbours stay close in memory */
#define CELL (1 + 2 * D) /* a cell's row: the integrals of 1, of y and of each y² */
#define BLOCK (1 + 3 * D) /* a block's row: its labels' middle and half-width, and a plane under u */

typedef struct {
    double lower[3], upper[3], period[3]; /* the period is 0 between walls */
    double middle[2], radius[2];          /* an ellipse that no other wall cuts */
    long walls;
    const double *wall; /* each one's normal and offset, for a basin that is no box */
} Basin;

/* A facet's row has its area over |d|, and its centroid in the coordinates of both its cells. If
 * `width` leaves room, the covariance of its points follows. */
typedef struct {
    long n, width;
    double *X, *u, *cell, *facet;
    int *start, *count, *rival; /* a cell's facets are `count` rows from its `start` */
} Diagram;

/* Labels that lie together, for a search that misses no rival. */
typedef struct {
    long count, size;
    const int *member;
    const double *bound;
} Blocks;

/* The cell in hand. Each vertex has D half-edges, in turn round it. `twin` is the half-edge that
 * comes back, and `face` the plane on its left, or in 2-D the plane that it lies in. */
typedef struct {
    _Alignas(32) double y[D][ROOM];
    double side[ROOM], normal[ROOM][D], offset[ROOM], sum[ROOM][1 + D + D * D];
    int twin[D * ROOM], face[D * ROOM], made[D * ROOM], owner[ROOM], anchor[ROOM];
    int vertices, planes, overflow, stamp;
    int seen[]; /* for each parcel, the stamp of the last cell that tried it */
} Work;

static Work *work_space(long parcels) {
    Work *w = aligned_alloc(32, (sizeof(Work) + parcels * sizeof(int) + 31) / 32 * 32);
    if (!w) return NULL;
    w->overflow = 0;
    w->stamp = 0;
    memset(w->seen, 0, parcels * sizeof(int));
    return w;
}

static inline int before(int e) { return e % D ? e - 1 : e + D - 1; }

static void begin(Work *restrict w, const Basin *b) {
    w->vertices = 1 << D, w->planes = 2 * D;
    EACH(a) for (int up = 0; up < 2; up++) {
        double end = b->period[a] ? (up - 0.5) * b->period[a] : up ? b->upper[a] : b->lower[a];
        EACH(c) w->normal[2 * a + up][c] = (a == c) * (2 * up - 1);
        w->offset[2 * a + up] = (2 * up - 1) * end, w->owner[2 * a + up] = -1;
        for (int v = 0; v < w->vertices; v++)
            if ((v >> a & 1) == up) w->y[a][v] = end;
    }
    for (int v = 0; v < w->vertices; v++) EACH(k) {
        /* Neighbouring corners take their axes in opposite orders. */
        int odd = __builtin_parity(v), along = odd ? D - 1 - k : k;
        int next = odd ? (along + D - 1) % D : (along + 1) % D;
        int across = D == 2 ? next : 3 - along - next;
        w->twin[D * v + k] = D * (v ^ 1 << along) + D - 1 - k;
        w->face[D * v + k] = 2 * across + (v >> across & 1);
    }
}

/* Keep d·y <= limit. Only the signs of `side` decide what is joined, so rounding cannot tear it. */
static void remove_beyond(Work *restrict w, const double *d, double limit, int who) {
    int *gone = w->anchor, out = 0, old = w->vertices, n = w->vertices;
    for (int v = 0; v < old; v++) gone[out] = v, out += w->side[v] > 0;
    if (out == old || (w->overflow |= w->planes == ROOM || old + D * out >= ROOM)) {
        w->vertices = 0;
        return;
    }
    EACH(a) w->normal[w->planes][a] = d[a];
    w->offset[w->planes] = limit, w->owner[w->planes] = who;
    for (int g = 0; g < out; g++) EACH(k) {
        int v = gone[g], e = D * v + k, kept = w->twin[e] / D;
        if (w->side[kept] > 0) continue;
        double share = w->side[kept] / (w->side[kept] - w->side[v]);
        EACH(a) w->y[a][n] = w->y[a][kept] + share * (w->y[a][v] - w->y[a][kept]);
        w->twin[D * n] = w->twin[e], w->twin[w->twin[e]] = D * n, w->made[e] = n, w->made[D * n] = e;
        w->face[D * n + D - 1] = w->face[before(e)];
        w->face[D * n] = w->face[e];
        w->face[D * n + 1] = w->planes;
        w->side[n++] = 0;
    }
    for (int v = old; v < n; v++) { /* follow the lost part of a face to the next new vertex */
        int e = before(w->made[D * v]);
        while (w->side[w->twin[e] / D] > 0) e = before(w->twin[e]);
        w->twin[D * v + D - 1] = D * w->made[e] + 1, w->twin[D * w->made[e] + 1] = D * v + D - 1;
    }
    for (int g = out - 1; g >= 0; g--) { /* the last vertex fills each gap */
        int v = gone[g];
        if (v == --n) continue;
        EACH(k) {
            int e = D * v + k;
            w->y[k][v] = w->y[k][n], w->face[e] = w->face[D * n + k], w->twin[e] = w->twin[D * n + k];
            w->twin[w->twin[e]] = e;
        }
    }
    w->vertices = n, w->planes++;
}

/* Most rivals cut nothing, so this tests the vertices several at a time. */
static inline void clip(Work *restrict w, const double *d, double limit, int who) {
    typedef double Several __attribute__((vector_size(32), may_alias));
    typedef long Flags __attribute__((vector_size(32)));
    Flags any = {0}, place = {0, 1, 2, 3};
    for (int v = 0; v < w->vertices; v += 4, place += 4) {
        Several beyond = d[0] * *(Several *)(w->y[0] + v) - limit;
        for (int a = 1; a < D; a++) beyond += d[a] * *(Several *)(w->y[a] + v);
        *(Several *)(w->side + v) = beyond, any |= (beyond > 0) & (place < w->vertices);
    }
    if (any[0] | any[1] | any[2] | any[3]) remove_beyond(w, d, limit, who);
}

/* Clip by the images of j that could win somewhere from `low` to `high`, less that for `done`. */
static inline void offer(Work *restrict w, const Basin *b, const Diagram *g, int i, int j,
                         const double *low, const double *high, const double *done) {
    double d[D], limit = g->u[j] - g->u[i];
    EACH(a) d[a] = g->X[D * j + a] - g->X[D * i + a];
    if (!PERIODIC) return done ? (void)0 : clip(w, d, limit, j);
    double first[2] = {0}, last[2] = {0}, skip[2] = {0}, base[2] = {d[0], d[1]};
    for (int a = 0; a < 2; a++)
        if (b->period[a]) {
            double turns = 1 / b->period[a];
            first[a] = rint((low[a] - d[a]) * turns), last[a] = rint((high[a] - d[a]) * turns);
            if (done) skip[a] = rint((done[a] - d[a]) * turns);
        }
    /* A cell spans a period at most. The loops count, since adding 1 may not change a huge k. */
    for (int m = 0; m < 3 && m <= last[0] - first[0]; m++)
        for (int n = 0; n < 3 && n <= last[1] - first[1]; n++) {
            double k = first[0] + m, l = first[1] + n;
            if (done && k == skip[0] && l == skip[1]) continue;
            d[0] = base[0] + k * b->period[0], d[1] = base[1] + l * b->period[1];
            double square = (b->period[0] ? d[0] * d[0] : 0) + (b->period[1] ? d[1] * d[1] : 0);
            clip(w, d, limit + square / 2, j);
        }
}

/* Whether any label within a block's bounds could beat i at a vertex. */
static int threatens(Work *restrict w, const Basin *b, const Diagram *g, int i, const double *bound) {
    const double *half = bound + D, *slope = bound + 2 * D, *X = g->X + D * i;
    for (int v = 0; v < w->vertices; v++) {
        double lead = g->u[i] - bound[3 * D];
        EACH(a) if (b->period[a]) {
            double gap = w->y[a][v] + X[a] - bound[a];
            gap = fmax(fabs(gap - b->period[a] * rint(gap / b->period[a])) - half[a], 0);
            lead += fabs(slope[a]) * half[a] + (w->y[a][v] * w->y[a][v] - gap * gap) / 2;
        } else lead += (bound[a] - X[a]) * w->y[a][v] + fabs(w->y[a][v] - slope[a]) * half[a];
        if (lead > 0) return 1;
    }
    return 0;
}

/* Cut cell i by its rivals in `near` and by theirs, by a `hint` and its rivals, and by `blocks`. */
static void cut(Work *restrict w, const Basin *b, const Diagram *g, const Diagram *near, int i,
                int hint, const Blocks *blocks) {
    const int *ring = near->rival + near->start[i];
    double was[2] = {0}, low[2], high[2], *last = near->cell + CELL * i;
    for (int a = 0; a < 2; a++)
        if (last[0] > 0) was[a] = last[1 + a] / last[0];
    begin(w, b);
    w->seen[i] = w->stamp += 2;
    for (int q = 0; q < near->count[i]; q++)
        if (w->seen[ring[q]] < w->stamp - 1)
            w->seen[ring[q]] = w->stamp - 1, offer(w, b, g, i, ring[q], was, was, NULL);
    for (int a = 0; a < 2 * PERIODIC; a++) {
        low[a] = high[a] = w->y[a][0];
        for (int v = 1; v < w->vertices; v++) {
            low[a] = w->y[a][v] < low[a] ? w->y[a][v] : low[a];
            high[a] = w->y[a][v] > high[a] ? w->y[a][v] : high[a];
        }
    }
#define TRY(j) \
    if (w->seen[j] < w->stamp) { \
        offer(w, b, g, i, j, low, high, w->seen[j] == w->stamp - 1 ? was : NULL); \
        w->seen[j] = w->stamp; \
    }
    for (int q = hint < 0 ? 0 : -1; q < near->count[i] && w->vertices; q++) {
        int k = q < 0 ? hint : ring[q];
        TRY(k);
        for (const int *j = near->rival + near->start[k], *end = j + near->count[k]; j < end; j++)
            TRY(*j);
    }
    int outside = 0;
    for (int v = 0; v < w->vertices && b->walls; v++) {
        double p = (w->y[0][v] - b->middle[0]) / b->radius[0];
        double q = (w->y[1][v] - b->middle[1]) / b->radius[1];
        outside |= p * p + q * q > 1;
    }
    for (int k = 0; k < outside * b->walls; k++)
        clip(w, b->wall + (D + 1) * k, b->wall[(D + 1) * k + D], -1);
    for (int k = 0; blocks && k < blocks->count; k++)
        if (threatens(w, b, g, i, blocks->bound + BLOCK * k))
            for (long q = blocks->size * k; q < blocks->size * (k + 1); q++)
                TRY(blocks->member[q]);
}

/* Sum each plane's facet into `sum`, about the point `mid`, and the cell's cones into `cell`. */
static void integrate(Work *restrict w, double *cell, double *mid, int covariance) {
    double first[D] = {0}, second[D] = {0}, volume = 0, height[w->planes];
    EACH(a) {
        mid[a] = 0;
        for (int v = 0; v < w->vertices; v++) mid[a] += w->y[a][v];
        mid[a] /= w->vertices ? w->vertices : 1;
        for (int v = 0; v < w->vertices; v++) w->y[a][v] -= mid[a];
    }
    for (int p = 0; p < w->planes; p++) {
        double square = 0, limit = w->offset[p];
        EACH(a) square += w->normal[p][a] * w->normal[p][a], limit -= w->normal[p][a] * mid[a];
        w->anchor[p] = -1, w->side[p] = 1 / (square * (D - 1)), height[p] = limit / D;
        for (int k = 0; k <= (covariance ? D + D * D : D); k++) w->sum[p][k] = 0;
    }
    /* Each edge makes a simplex of its facet, in 3-D with the facet's anchor. */
    for (int e = 0; e < D * w->vertices; e++) {
        int p = w->face[e];
        if (w->anchor[p] < 0) w->anchor[p] = e / D;
        int at[3] = {e / D, w->twin[e] / D, w->anchor[p]};
        if (D == 2 ? e > w->twin[e] : at[2] == at[0] || at[2] == at[1]) continue;
        double corner[3][3], total[D] = {0}, squares[D] = {0}, size = 0, *n = w->normal[p];
        EACH(k) EACH(a) {
            corner[k][a] = w->y[a][at[k]];
            total[a] += corner[k][a];
            squares[a] += corner[k][a] * corner[k][a];
        }
        if (D == 2) size = (corner[1][0] - corner[0][0]) * n[1] - (corner[1][1] - corner[0][1]) * n[0];
        else EACH(a) {
            int c = (a + 1) % D, f = (a + 2) % D;
            size += n[a] * ((corner[1][c] - corner[0][c]) * (corner[2][f] - corner[0][f]) -
                            (corner[1][f] - corner[0][f]) * (corner[2][c] - corner[0][c]));
        }
        size = (D == 2 ? fabs(size) : -size) * w->side[p]; /* rounding can fold a face back on itself */
        double cone = size * height[p];
        w->sum[p][0] += size, volume += cone;
        EACH(a) {
            w->sum[p][1 + a] += size * total[a], first[a] += cone * total[a];
            second[a] += cone * (squares[a] + total[a] * total[a]);
        }
        if (covariance) EACH(a) EACH(c) {
            double products = total[a] * total[c];
            EACH(k) products += corner[k][a] * corner[k][c];
            w->sum[p][1 + D + D * a + c] += size * products / (D * (D + 1));
        }
    }
    cell[0] = volume;
    EACH(a) {
        double moment = first[a] / (D + 1);
        cell[1 + a] = moment + volume * mid[a];
        cell[1 + D + a] = second[a] / ((D + 1) * (D + 2)) + mid[a] * (moment + cell[1 + a]);
    }
}

/* Write the facets of cell i, which is in hand and has been integrated about `mid`, from row f on.
 * An empty cell keeps its last rivals, with no area, to come back among. */
static void write_facets(Work *restrict w, const Basin *b, const Diagram *g, const Diagram *near,
                         int i, const double *mid, long f) {
    for (int p = 0; p < w->planes; p++) {
        if (w->owner[p] < 0 || !(w->sum[p][0] > 0)) continue;
        double *row = g->facet + g->width * f, mean[D];
        g->rival[f++] = w->owner[p];
        row[0] = w->sum[p][0];
        EACH(a) {
            mean[a] = w->sum[p][1 + a] / (D * row[0]);
            row[1 + a] = mean[a] + mid[a];
            row[1 + D + a] = row[1 + a] - (b->period[a] ? w->normal[p][a] : 0);
        }
        if (g->width > CELL) EACH(a) EACH(c)
            row[CELL + D * a + c] = w->sum[p][1 + D + D * a + c] / row[0] - mean[a] * mean[c];
    }
    for (int q = 0; !w->vertices && q < near->count[i]; q++, f++) {
        g->rival[f] = near->rival[near->start[i] + q];
        for (int c = 0; c < g->width; c++) g->facet[g->width * f + c] = 0;
    }
}

/* What the threads of one `measure` share: the next of its cells, and the next free facet's row. */
typedef struct {
    long cell, row, room; /* the rows end at `room` */
} Progress;

/* Cut those of the m cells `which` that no other thread has taken. Their rows go to `cells`, `starts`
 * and `counts`, and their facets to g's. It gives 0 or one of these. */
enum { NO_ROOM = -1, TOO_INTRICATE = -2, NO_MEMORY = -3 };
long measure(const Basin *b, const Diagram *g, const Diagram *near, const Blocks *blocks, long m,
             const int *which, const int *hints, double *cells, int *starts, int *counts,
             Progress *progress) {
    Work *w = work_space(g->n);
    if (!w) return NO_MEMORY;
    long status = 0, first, row = 0, end = 0; /* this thread's free rows run from `row` to `end` */
    while (!status && (first = __atomic_fetch_add(&progress->cell, BATCH, __ATOMIC_RELAXED)) < m)
        for (long k = first; k < first + BATCH && k < m && !status; k++) {
            int i = which[k];
            double mid[D];
            cut(w, b, g, near, i, hints ? hints[i] : -1, blocks);
            integrate(w, cells + CELL * k, mid, g->width > CELL);
            int count = w->vertices ? 0 : near->count[i];
            for (int p = 0; p < w->planes; p++) count += w->owner[p] >= 0 && w->sum[p][0] > 0;
            if (row + count > end) {
                long rows = count + (m - k > BATCH ? ROWS : 0);
                long taken = __atomic_fetch_add(&progress->row, rows, __ATOMIC_RELAXED);
                if (taken != end) row = taken;
                end = taken + rows;
            }
            starts[k] = row;
            counts[k] = count;
            if (end > progress->room) status = NO_ROOM;
            else write_facets(w, b, g, near, i, mid, row);
            row += count;
        }
    if (w->overflow) status = TOO_INTRICATE;
    free(w);
    return status;
}

/* Lower the u of each cell of `which` in turn, until it has about the volume that it `wants`. */
long revive(const Basin *b, Diagram *g, const Blocks *blocks, long m, const int *which,
            const double *wants) {
    Work *w = work_space(g->n);
    if (!w) return NO_MEMORY;
    for (long k = 0; k < m; k++) {
        int i = which[k];
        double u = g->u[i], low = 0, high = INFINITY, drop = 0, cell[CELL], mid[D], least = INFINITY;
        for (int attempt = 0; attempt < 100; attempt++) {
            g->u[i] = u - drop;
            cut(w, b, g, g, i, -1, blocks);
            integrate(w, cell, mid, 0);
            double rate = 0, ratio = cell[0] / wants[k];
            if (ratio > 0.7 && (ratio < 1.4 || !drop)) break;
            for (int p = 0; p < w->planes; p++)
                if (w->owner[p] >= 0) rate += w->sum[p][0], least = fmin(least, 1 / w->side[p]);
            *(ratio < 1 ? &low : &high) = drop;
            /* Newton's step for the cell's width, which is nearly linear in the drop. */
            drop += D * cell[0] * (pow(ratio, -1.0 / D) - 1) / rate;
            if (!(low < drop && drop < high))
                drop = high < INFINITY ? (low + high) / 2
                       : low           ? 4 * low
                                       : pow(wants[k], 1.0 / D) * fmin(sqrt(least), 1);
        }
    }
    long status = w->overflow ? TOO_INTRICATE : 0;
    free(w);
    return status;
}

/* Mark both cells of each facet on which they disagree. A mark is a rival to try. */
long doubt(const Diagram *g, int *hints) {
    for (int i = 0; i < g->n; i++)
        for (long f = g->start[i]; f < g->start[i] + g->count[i]; f++) {
            int j = g->rival[f], agreed = 0;
            double ours = g->facet[g->width * f];
            for (long e = g->start[j]; e < g->start[j] + g->count[j] && !agreed; e++)
                agreed = g->rival[e] == i && fabs(g->facet[g->width * e] - ours) <= 1e-9 * ours + 1e-11;
            if (agreed || ours <= 1e-11) continue;
            if (hints[i] < 0) hints[i] = j;
            hints[j] = i;
        }
    return 0;
}

/* The changes of these cells' volumes and first moments, as the labels and u change. Those of the
 * moments with the labels are exact only if the facets have their covariances. */
long respond(const Diagram *g, long m, const int *which, const double *dX, const double *du,
             double *change) {
    for (long r = 0; r < m; r++) {
        int i = which[r];
        double out[1 + D] = {0};
        for (long f = g->start[i]; f < g->start[i] + g->count[i]; f++) {
            const double *row = g->facet + g->width * f;
            int j = g->rival[f];
            double push = du[j] - du[i], d[D] = {0};
            if (dX) EACH(a) d[a] = dX[D * i + a] - dX[D * j + a], push += d[a] * row[1 + D + a];
            out[0] += row[0] * push;
            EACH(a) out[1 + a] += row[0] * push * row[1 + a];
            if (g->width > CELL) EACH(a) EACH(c) out[1 + a] += row[0] * row[CELL + D * a + c] * d[c];
        }
        for (int k = 0; k <= D; k++) change[(1 + D) * r + k] = out[k];
    }
    return 0;
}

/* These rows of −∂volume/∂u, a graph's Laplacian, with their columns in order. */
long laplacian(const Diagram *g, long m, const int *which, int *starts, int *columns, double *values) {
    int end = starts[0] = 0;
    for (long r = 0; r < m; r++) {
        int i = which[r], from = end;
        double diagonal = 0;
        for (long f = g->start[i], last = f + g->count[i]; f <= last; f++) {
            int j = f < last ? g->rival[f] : i, place = end;
            double value = f < last ? -g->facet[g->width * f] : diagonal;
            diagonal -= value;
            while (place > from && columns[place - 1] > j) place--;
            if (place > from && columns[place - 1] == j) { /* another image of the same rival */
                values[place - 1] += value;
                continue;
            }
            for (int k = end++; k > place; k--) columns[k] = columns[k - 1], values[k] = values[k - 1];
            columns[place] = j, values[place] = value;
        }
        starts[r + 1] = end;
    }
    return end;
}

/* From the label of cell i to that of the image across its facet f, along the axis a. */
static double label_step(const Basin *b, const Diagram *g, int i, long f, int a) {
    const double *row = g->facet + g->width * f;
    return b->period[a] ? row[1 + a] - row[1 + D + a] : g->X[D * g->rival[f] + a] - g->X[D * i + a];
}

/* Whether a cell meets a wall: its facets then do not close round it. */
static int meets_a_wall(const Basin *b, const Diagram *g, int i) {
    double gap[D] = {0}, whole = 0, open = 0;
    for (long f = g->start[i]; f < g->start[i] + g->count[i]; f++) EACH(a) {
        double part = g->facet[g->width * f] * label_step(b, g, i, f, a);
        gap[a] += part;
        whole += fabs(part);
    }
    EACH(a) open += fabs(gap[a]);
    return open > 1e-6 * whole;
}

/* For a fit of ∂x/∂X to each cell's neighbours, whose labels lie d away and whose places e away: the
 * sums of d dᵀ and of d eᵀ, weighted by the facet's area over |d|², so that no front outweighs the
 * rest. A wall moves its cells' centroids off the smooth map, so their sums hardly count. */
long neighbours(const Basin *b, const Diagram *g, long m, const int *which, const double *places,
                double *sums) {
    for (long r = 0; r < m; r++) {
        int i = which[r];
        double *out = sums + 2 * D * D * r, trust = meets_a_wall(b, g, i) ? 1e-3 : 1;
        for (int k = 0; k < 2 * D * D; k++) out[k] = 0;
        for (long f = g->start[i]; f < g->start[i] + g->count[i]; f++) {
            int j = g->rival[f];
            double d[D], e[D], square = 0;
            EACH(a) {
                d[a] = label_step(b, g, i, f, a);
                e[a] = places[D * j + a] - places[D * i + a] + (b->period[a] ? d[a] : 0);
                square += d[a] * d[a];
            }
            double weight = square > 0 ? trust * g->facet[g->width * f] / sqrt(square) : 0;
            EACH(a) EACH(c) {
                out[D * a + c] += weight * d[a] * d[c];
                out[D * D + D * a + c] += weight * d[a] * e[c];
            }
        }
    }
    return 0;
}
