/* Means with exponential forgetting, as `RunningMeans` in bs_agent/tracking/fit.py keeps them. */
#pragma once

#include "workspace.h"

static const double ERROR_FORGETTING = 0.9;
enum { HOLD, FIT }; /* the two forecasts whose errors are compared */

typedef struct {
    double *means, *weight; /* (count, users) and (users,) */
    Index count, users;
    double forgetting;
} RunningMeans;

/* Add one value to each of a user's means. */
INLINE void add_values(RunningMeans running, Index user, const double *values) {
    double weight = running.weight[user] = running.forgetting * running.weight[user] + 1;
    for (Index n = 0; n < running.count; n++) {
        double *mean = &running.means[n * running.users + user];
        *mean += (values[n] - *mean) / weight;
    }
}

INLINE void forget_means(RunningMeans running, Index user) {
    running.weight[user] = 0;
    for (Index n = 0; n < running.count; n++) running.means[n * running.users + user] = 0;
}
