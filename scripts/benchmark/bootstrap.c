/* The bootstrap filter on `projectile` as plain loops, for speed.py to measure against. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

static uint64_t mixed(uint64_t z) {
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9;
    z = (z ^ z >> 27) * 0x94D049BB133111EB;
    return z ^ z >> 31;
}

static void normals(double *restrict first, double *restrict second, long count, uint64_t *counter) {
    for (long i = 0; i < count; i++) {
        uint64_t bits = mixed((*counter + i) * 0x9E3779B97F4A7C15);
        double radius = sqrt(-2 * log(((int32_t)(bits >> 33) + 0.5) / 2147483648.0));
        double angle = (int32_t)bits * (M_PI / 2147483648.0);
        first[i] = radius * cos(angle);
        second[i] = radius * cos(angle + M_PI / 2);
    }
    *counter += count;
}

/* `moments` gets the mean and the covariance of each step: 20 numbers. */
void run(const double *readings, long steps, long count, uint64_t counter, double *moments) {
    const double dt = 0.2, gravity = 9.81, start[] = {0, 0, 1, 12};
    double *restrict x = malloc(sizeof(double) * 13 * count);
    double *restrict z = x + 4 * count, *restrict moved = z + 4 * count, *restrict w = moved + 4 * count;
    normals(x, x + 2 * count, 2 * count, &counter);
    for (int k = 0; k < 4; k++)
        for (long i = 0; i < count; i++) x[k * count + i] = start[k] + 0.1 * x[k * count + i];
    for (long step = 0; step < steps; step++, readings += 2, moments += 20) {
        double peak = -1e300, total = 0;
        normals(z, z + 2 * count, 2 * count, &counter);
#pragma omp simd reduction(max : peak)
        for (long i = 0; i < count; i++) {
            double a = x[i] + dt * x[2 * count + i] + sqrt(5e-4) * z[i];
            double b = x[count + i] + dt * x[3 * count + i] - gravity * dt * dt / 2 + sqrt(5e-4) * z[count + i];
            moved[i] = a, moved[count + i] = b;
            moved[2 * count + i] = x[2 * count + i] + 0.05 * z[2 * count + i];
            moved[3 * count + i] = x[3 * count + i] - gravity * dt + 0.05 * z[3 * count + i];
            double range = readings[0] - sqrt(a * a + b * b), bearing = readings[1] - atan2(b, a);
            w[i] = -0.5e5 * range * range - 0.5e6 * bearing * bearing;
            peak = fmax(peak, w[i]);
        }
        for (long i = 0; i < count; i++) total += w[i] = exp(fmax(w[i] - peak, -300));
        for (int k = 0; k < 4; k++) {
            double sum = 0, *row = moved + k * count;
            for (long i = 0; i < count; i++) sum += w[i] * row[i];
            moments[k] = sum / total;
            for (int j = 0; j <= k; j++) {
                sum = 0;
                for (long i = 0; i < count; i++)
                    sum += w[i] * (row[i] - moments[k]) * (moved[j * count + i] - moments[j]);
                moments[4 + 4 * k + j] = moments[4 + 4 * j + k] = sum / total;
            }
        }
        double stride = total / count, left = (mixed(counter++) >> 11) * 0x1p-53 * stride - w[0];
        for (long i = 0, parent = 0; i < count; i++, left += stride) {
            while (left > 0 && parent < count - 1) left -= w[++parent];
            for (int k = 0; k < 4; k++) x[k * count + i] = moved[k * count + parent];
        }
    }
    free(x);
}
