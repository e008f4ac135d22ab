/* exp and log without branches or tables, so that loops over them vectorise. libm's do not.
 * Each is right to about an ulp, and takes a subnormal number for 0. */

#define INFINITE __builtin_inf()
#define UNDEFINED __builtin_nan("")
#define LOG_2_HIGH 0x1.62e42feep-1 /* Its last bits are zeros, so a multiple of it is exact. */
#define LOG_2_LOW 0x1.a39ef35793c76p-33

INLINE uint64_t bits_of(double x) {
    uint64_t bits;
    __builtin_memcpy(&bits, &x, 8);
    return bits;
}

INLINE double from_bits(uint64_t bits) {
    double x;
    __builtin_memcpy(&x, &bits, 8);
    return x;
}

INLINE double at_least(double x, double least) {
    return x < least ? least : x;
}

INLINE double at_most(double x, double most) {
    return x > most ? most : x;
}

/* For |x| <= 708: sets 2^k and returns exp(r) - 1, where x = k log 2 + r and |r| <= log(2) / 2. */
INLINE double reduced_exp(double x, double *power) {
    double shifted = 0x1.8p52 + 1023 + x * 1.4426950408889634;
    double k = shifted - (0x1.8p52 + 1023);
    double r = (x - k * LOG_2_HIGH) - k * LOG_2_LOW;
    double square = r * r;
    /* Taylor's series to the 13th power. Its halves do not wait for each other. */
    double odd = 1 / 6227020800.0;
    double even = 1 / 479001600.0;
    double factorial = 479001600.0;
    _Pragma("GCC unroll 5") for (int n = 12; n > 2; n -= 2) {
        odd = odd * square + 1 / (factorial /= n);
        even = even * square + 1 / (factorial /= n - 1);
    }
    *power = from_bits(bits_of(shifted) << 52);
    return r + square * (even + r * odd);
}

INLINE double exp_of(double x) {
    double power;
    double rest = reduced_exp(x, &power);
    return x < -708 ? 0 : x > 708 ? INFINITE : (1 + rest) * power;
}

/* exp(x) - 1, which keeps its digits near 0. */
INLINE double exp_less_one(double x) {
    double power;
    double rest = reduced_exp(x, &power);
    return x < -708 ? -1 : x > 708 ? INFINITE : rest * power + (power - 1);
}

/* log((1 + s) / (1 - s)) for |s| <= 1/3, or for |s| <= 0.18 with fewer terms.
 * `last` is the series' highest power, one less than a multiple of 4. */
INLINE double log_ratio(double s, int last) {
    double square = s * s;
    double fourth = square * square;
    double high = 1.0 / last;
    double low = 1.0 / (last - 2);
    _Pragma("GCC unroll 8") for (int n = last - 4; n > 0; n -= 4) {
        high = high * fourth + 1.0 / n;
        low = low * fourth + 1.0 / (n - 2);
    }
    return 2 * s * (low + square * high);
}

/* log(x), from x = 2^k m, with m between the square roots of 1/2 and 2. */
INLINE double log_of(double x) {
    uint64_t exponent = (bits_of(x) + (bits_of(1) - bits_of(0x1.6a09e667f3bcdp-1))) >> 52;
    double k = from_bits(exponent | bits_of(0x1p52)) - (0x1p52 + 1023);
    double m = from_bits(bits_of(x) - ((exponent - 1023) << 52));
    double found = k * LOG_2_HIGH + (log_ratio((m - 1) / (m + 1), 23) + k * LOG_2_LOW);
    return x >= 0x1p-1022 ? (x < INFINITE ? found : x) : x >= 0 ? -INFINITE : UNDEFINED;
}

/* log(1 + x). The second term restores what rounding took from 1 + x. */
INLINE double log_one_plus(double x) {
    double sum = 1 + x;
    return log_of(sum) + (sum > 0 && sum < 0x1p52 ? (x - (sum - 1)) / sum : 0);
}
