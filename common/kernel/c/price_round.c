/* The small steps of a round of `price`. Each takes less time here than NumPy needs to start one of its calls.
 * The references are named in price_round.py. */
#include "lanes.h"
#include "utility.h"

typedef struct {
    const double *achieved, *weights;
    double least_signal;
    double *signal, *interference;
} TotalsArguments;

static Outcome run_network_totals(Task *task) {
    const TotalsArguments *a = task->arguments;
    Index links = size_of(task, 'k'), users = size_of(task, 'u');
    if (links % users) return BAD_SIZES;
    for (Group group; claim(task, &group);) {
        const double *of_signal = a->achieved + group.lane[0] * 2 * links, *of_leakage = of_signal + links;
        for (Index u = 0, n = group.lane[0] * users; u < users; u++, n++) {
            double signal = 0, leakage = 0;
            for (Index link = u; link < links; link += users) {
                signal += of_signal[link];
                leakage += of_leakage[link];
            }
            a->signal[n] = a->weights[n] > 0 ? larger(signal, a->least_signal) : 1;
            a->interference[n] = 1 + leakage;
        }
    }
    return DONE;
}

KERNEL(NETWORK_TOTALS) = {"network_totals", run_network_totals, {
    REQUIRED(TotalsArguments, achieved, "l2k"),
    REQUIRED(TotalsArguments, weights, "lu"),
    REQUIRED(TotalsArguments, least_signal, ""),
    REQUIRED(TotalsArguments, signal, "lu"),
    REQUIRED(TotalsArguments, interference, "lu"),
}};

typedef struct {
    const double *sinr, *weights;
    double *value;
} FairnessArguments;

static Outcome run_proportional_fairness(Task *task) {
    const FairnessArguments *a = task->arguments;
    Index users = size_of(task, 'u');
    for (Group group; claim(task, &group);) {
        double value = 0;
        for (Index u = 0, n = group.lane[0] * users; u < users; u++, n++) value += a->weights[n] * utility(a->sinr[n], 1);
        a->value[group.lane[0]] = value;
    }
    return DONE;
}

KERNEL(PROPORTIONAL_FAIRNESS) = {"proportional_fairness", run_proportional_fairness, {
    REQUIRED(FairnessArguments, sinr, "lu"),
    REQUIRED(FairnessArguments, weights, "lu"),
    REQUIRED(FairnessArguments, value, "l"),
}};

typedef struct {
    const double *posted, *signal, *interference, *weights, *multipliers;
    double least_weight, exponent, step;
    double *prices, *error;
} SlopeArguments;

static Outcome run_toward_gradient(Task *task) {
    const SlopeArguments *a = task->arguments;
    Index users = size_of(task, 'u');
    for (Group group; claim(task, &group);) {
        double left = 0, worth = 0;
        for (Index u = 0, n = group.lane[0] * users; u < users; u++, n++) {
            double totals[] = {a->signal[n], a->interference[n]}, sinr = totals[0] * totals[0] / totals[1];
            double weight = a->weights[n], wanted = larger(weight, a->least_weight) * elasticity(sinr, a->exponent);
            for (int row = 0; row < 2; row++) {
                Index price = (2 * group.lane[0] + row) * users + u;
                double move = log(wanted * (a->multipliers ? a->multipliers[n] : 1) / totals[row] / a->posted[price]);
                a->prices[price] = a->posted[price] * exp(a->step * move);
                if (weight > 0) left += wanted * move * move;
            }
            worth += a->exponent == 1 ? weight : weight * pow(larger(log1p(sinr) / log(2), TINY_SINR), 1 - a->exponent);
        }
        a->error[group.lane[0]] = left / larger(worth, TINY_SINR);
    }
    return DONE;
}

KERNEL(TOWARD_GRADIENT) = {"toward_gradient", run_toward_gradient, {
    REQUIRED(SlopeArguments, posted, "l2u"),
    REQUIRED(SlopeArguments, signal, "lu"),
    REQUIRED(SlopeArguments, interference, "lu"),
    REQUIRED(SlopeArguments, weights, "lu"),
    OPTIONAL(SlopeArguments, multipliers, "lu"),
    REQUIRED(SlopeArguments, least_weight, ""),
    REQUIRED(SlopeArguments, exponent, ""),
    REQUIRED(SlopeArguments, step, ""),
    REQUIRED(SlopeArguments, prices, "l2u"),
    REQUIRED(SlopeArguments, error, "l"),
}};

typedef struct {
    const Complex *matrix;
    const double *prices;
    const Complex *beams;
    double *guess;
} GuessArguments;

static Outcome run_first_guess(Task *task) {
    const GuessArguments *a = task->arguments;
    Index rows = size_of(task, 'r'), users = size_of(task, 'u');
    for (Group group; claim(task, &group);) {
        double sum = 0;
        for (Index u = 0; u < users; u++) {
            double of_re = 0, of_im = 0, power = 1e-200, price = a->prices[group.lane[0] * 2 * users + u];
            for (Index row = 0, n = group.lane[0] * rows * users + u; row < rows; row++, n += users) {
                Complex g = a->matrix[n], w = a->beams[n];
                of_re += g.re * w.re + g.im * w.im;
                of_im += g.re * w.im - g.im * w.re;
                power += w.re * w.re + w.im * w.im;
            }
            sum += price * price * ((of_re * of_re + of_im * of_im) / power);
        }
        a->guess[group.lane[0]] = sum > 0 ? sqrt(sum) : 1;
    }
    return DONE;
}

KERNEL(FIRST_GUESS) = {"first_guess", run_first_guess, {
    REQUIRED(GuessArguments, matrix, "lru"),
    REQUIRED(GuessArguments, prices, "l2u"),
    REQUIRED(GuessArguments, beams, "lru"),
    REQUIRED(GuessArguments, guess, "l1"),
}};
