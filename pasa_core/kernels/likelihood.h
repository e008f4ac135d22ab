/* Each row's deviance kernel, score and weight, for up to TILE rows.
 * pasa_core/glm/ has the same in NumPy. `likelihood`, at the end, is the way in. */
#include "elementary.h"

/* In the order that pasa_core/native/design.py has them. */
enum { GAUSSIAN, BINOMIAL, NEGATIVE_BINOMIAL, POWER };

enum { IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG, CAUCHIT, INVERSE, INVERSE_SQUARED, SQRT };

/* `parameter` is theta, or the variance's power. */
typedef struct {
    int variance, link;
    double parameter;
} Family;

#define PI 3.141592653589793
#define LOG_ROOT_2_PI 0.9189385332046727
#define LEAST_EXPONENT -700

/* The logit link, from e = exp(-|eta|), which cannot overflow. `kernel` holds the steps between. */
static void logistic(Index count, INPUT eta, INPUT y, OUTPUT kernel, OUTPUT score, OUTPUT weight) {
    /* The loops are short, so that the processor has several rows under way. */
    EACH (i, count) {
        double power;
        double rest = reduced_exp(at_least(-__builtin_fabs(eta[i]), LEAST_EXPONENT), &power);
        kernel[i] = (1 + rest) * power;
    }
    EACH (i, count) {
        double e = kernel[i];
        double larger = 1 / (1 + e);
        double smaller = e * larger;
        score[i] = eta[i] > 0 ? (y[i] - 1) + smaller : y[i] - smaller;
        weight[i] = smaller * larger;
        kernel[i] = e / (2 + e);
    }
    EACH (i, count) {
        kernel[i] = 2 * (log_ratio(kernel[i], 31) + (at_least(eta[i], 0) - y[i] * eta[i]));
    }
}

/* `logs` for the probit and cauchit links, from the smaller of mu and 1 - mu. Past 35 the normal's
 * tail nears underflow, so its asymptotic series is used. */
static void symmetric_logs(int link, Index count, INPUT eta, OUTPUT mean, OUTPUT rest,
                           OUTPUT slope) {
    double tail[TILE];
    if (link == PROBIT) {
        EACH (i, count) {
            tail[i] = __builtin_erfc(__builtin_fabs(eta[i]) * 0.7071067811865476) / 2;
        }
    } else {
        EACH (i, count) {
            tail[i] = __builtin_atan2(1, __builtin_fabs(eta[i])) / PI;
        }
    }
    EACH (i, count) {
        mean[i] = log_of(tail[i]);
        rest[i] = log_one_plus(-tail[i]);
    }
    if (link == CAUCHIT) {
        EACH (i, count) {
            slope[i] = -log_of(PI * (1 + eta[i] * eta[i]));
        }
    } else {
        EACH (i, count) {
            slope[i] = -eta[i] * eta[i] / 2 - LOG_ROOT_2_PI;
            if (__builtin_fabs(eta[i]) <= 35) {
                continue;
            }
            double sum = 1;
            double small = 1 / (eta[i] * eta[i]);
            for (int n = 13; n > 0; n -= 2) {
                sum = 1 - n * small * sum;
            }
            mean[i] = slope[i] + log_of(sum / __builtin_fabs(eta[i]));
        }
    }
    EACH (i, count) {
        double smaller = mean[i];
        double larger = rest[i];
        mean[i] = eta[i] < 0 ? smaller : larger;
        rest[i] = eta[i] < 0 ? larger : smaller;
    }
}

/* Sets `mean` to log mu, `rest` to log(1 - mu) and `slope` to log dmu/deta. */
static void logs(int link, Index count, INPUT eta, OUTPUT mean, OUTPUT rest, OUTPUT slope) {
    if (link == CLOGLOG) {
        EACH (i, count) {
            double held = at_most(at_least(eta[i], -600), 30);
            double hazard = exp_of(held);
            mean[i] = log_of(-exp_less_one(-hazard));
            rest[i] = -hazard;
            slope[i] = held - hazard;
        }
    } else if (link == LOG) {
        EACH (i, count) {
            mean[i] = slope[i] = eta[i];
            rest[i] = log_of(-exp_less_one(eta[i]));
        }
    } else if (link == IDENTITY) {
        EACH (i, count) {
            mean[i] = log_of(eta[i]);
            rest[i] = log_one_plus(-eta[i]);
            slope[i] = 0;
        }
    } else {
        symmetric_logs(link, count, eta, mean, rest, slope);
    }
}

/* The binomial under any other link. It works in logs, since far out mu rounds to 0 or 1. */
static void binomial(int link, Index count, INPUT eta, INPUT y, OUTPUT kernel, OUTPUT score,
                     OUTPUT weight) {
    double mean[TILE], rest[TILE], slope[TILE];
    logs(link, count, eta, mean, rest, slope);
    EACH (i, count) {
        double up = exp_of(slope[i] - mean[i]);
        double down = exp_of(slope[i] - rest[i]);
        kernel[i] = -2 * (y[i] * mean[i] + (1 - y[i]) * rest[i]);
        score[i] = y[i] * up - (1 - y[i]) * down;
        weight[i] = up * down;
    }
}

/* mu and dmu/deta. The mean is NaN where eta is outside the link's domain. */
static void means(int link, Index count, INPUT eta, OUTPUT mean, OUTPUT slope) {
    if (link == IDENTITY) {
        EACH (i, count) {
            mean[i] = eta[i];
            slope[i] = 1;
        }
    }
    if (link == LOG) {
        EACH (i, count) {
            mean[i] = slope[i] = exp_of(at_least(eta[i], LEAST_EXPONENT));
        }
    }
    if (link == INVERSE) {
        EACH (i, count) {
            mean[i] = 1 / eta[i];
            slope[i] = -mean[i] * mean[i];
        }
    }
    if (link == SQRT) {
        EACH (i, count) {
            mean[i] = eta[i] > 0 ? eta[i] * eta[i] : UNDEFINED;
            slope[i] = 2 * eta[i];
        }
    }
    if (link == INVERSE_SQUARED) {
        EACH (i, count) {
            mean[i] = eta[i] > 0 ? 1 / __builtin_sqrt(eta[i]) : UNDEFINED;
            slope[i] = -mean[i] * mean[i] * mean[i] / 2;
        }
    }
}

/* The kernel, and (dmu/deta) / variance, where the variance is a power of the mean. */
static void power(const Family *family, Index count, INPUT mean, INPUT log_mean, INPUT slope,
                  INPUT y, OUTPUT kernel, OUTPUT response) {
    double p = family->parameter;
    if (p == 1) {
        EACH (i, count) {
            response[i] = 1;
            kernel[i] = 2 * (mean[i] - y[i] * log_mean[i]);
        }
    } else if (p == 2) {
        EACH (i, count) {
            response[i] = 1 / mean[i];
            kernel[i] = 2 * (y[i] * response[i] + log_mean[i]);
        }
    } else {
        EACH (i, count) {
            response[i] = exp_of((1 - p) * at_least(log_mean[i], LEAST_EXPONENT));
            kernel[i] = 2 * response[i] * (mean[i] / (2 - p) - y[i] / (1 - p));
        }
    }
    if (family->link != LOG) {
        EACH (i, count) {
            response[i] *= slope[i] / mean[i];
        }
    }
}

/* Every family but the binomial, by way of the mean itself. */
static void by_the_mean(const Family *family, Index count, INPUT eta, INPUT y, OUTPUT kernel,
                        OUTPUT score, OUTPUT weight) {
    double mean[TILE];
    double slope[TILE];
    double logged[TILE];
    double response[TILE];
    double theta = family->parameter;
    const double *log_mean = family->link == LOG ? eta : logged;
    means(family->link, count, eta, mean, slope);
    if (family->variance != GAUSSIAN && family->link != LOG) {
        EACH (i, count) {
            mean[i] = mean[i] > 0 ? mean[i] : UNDEFINED;
            logged[i] = log_of(mean[i]);
        }
    }

    if (family->variance == POWER) {
        power(family, count, mean, log_mean, slope, y, kernel, response);
    } else if (family->variance == GAUSSIAN) {
        EACH (i, count) {
            response[i] = slope[i];
            kernel[i] = (y[i] - mean[i]) * (y[i] - mean[i]);
        }
    } else {
        EACH (i, count) {
            response[i] = slope[i] / (mean[i] + mean[i] * mean[i] / theta);
            kernel[i] = 2 * ((y[i] + theta) * log_one_plus(mean[i] / theta) - y[i] * log_mean[i]);
        }
    }
    EACH (i, count) {
        score[i] = (y[i] - mean[i]) * response[i];
        weight[i] = slope[i] * response[i];
    }
}

static void likelihood(const Family *family, Index count, INPUT eta, INPUT y, OUTPUT kernel,
                       OUTPUT score, OUTPUT weight) {
    if (family->link == LOGIT) {
        logistic(count, eta, y, kernel, score, weight);
    } else if (family->variance == BINOMIAL) {
        binomial(family->link, count, eta, y, kernel, score, weight);
    } else {
        by_the_mean(family, count, eta, y, kernel, score, weight);
    }
}
