// The coordinates in which `stan/multi_population.stan` is sampled. `overlaid` adds these blocks to it.
//
// The common and specific terms can trade parts of themselves almost unnoticed. In the age effects and the
// indices together that is a thin, curved ridge. But given the indices, the log rates are linear in the age
// effects, whose conditional is close to a known Gaussian. So each age effect is sampled as a standardised
// deviation from that Gaussian, and what is left of the ridge, in the indices alone, is nearly straight.
//
// The constraints sum(beta) = 1 and |beta_specific| = 1 would bend it again, so they are lifted: a term's
// "loose" loadings are its own times a free size, and its loose index is its own over that size. Each size
// has a normalised density given the other parameters, which leaves their posterior as it was.
//
// A specific term and its mirror image, with both factors negated, give the same rates and are reported as
// one. Each would be a mode, so the loadings' prior takes in that of their negative, and either serves.
// The data below change the speed, never the reported posterior.
data {
  // The likelihood as a Gaussian in each log rate: its precision, and that times (its mean - alpha_centre).
  array[n_populations] matrix[n_ages, n_years] weight, weighted;
  array[n_populations] vector[n_ages] alpha_centre, alpha_variance;   // given that the indices are zero
  real loading_mean, loading_variance;                                // of a Gaussian like the specific prior
  real common_mean;                                                   // of the loose common loadings
  real<lower=0, upper=1> common_known;                                // the data's share of their precision
  int<lower=0, upper=1> placing_common;                               // 0 leaves beta_white unstandardised
  int<lower=0> n_extreme;                                             // eigenvectors whose variance tau can blow up
  array[n_extreme] int<lower=1, upper=n_populations> extreme;
  vector<lower=0, upper=1>[n_extreme] upper_end;                      // whether tau's upper limit does so
  int<lower=0> n_sigmas, n_kneed;
  vector<lower=0>[n_kneed] sigma_knee;                                // the least sigma that the data can see
}
parameters {
  sum_to_zero_vector[n_years] kappa_loose;
  real<lower=0> sigma_beta_loose;
  real<lower=0> sigma_kappa_loose;
  vector[n_ages] beta_white;
  array[n_populations] sum_to_zero_vector[n_years] specific_loose;
  vector<lower=0>[n_populations] sigma_specific_loose;
  array[n_populations] vector[n_ages] loading_white;
  array[n_populations] vector[n_ages] alpha_white;
  vector[n_kneed] sigma_kneed;
  vector<lower=0>[n_sigmas - n_kneed] sigma_plain;
  vector[2 * spatial] tau_loose;
  matrix[n_populations * selecting, 2] field_loose;
}
transformed parameters {
  vector[n_ages] beta_deviation;
  vector[n_years] kappa;
  real sigma_beta;
  real sigma_kappa;
  array[n_populations] vector[n_ages] alpha;
  array[n_populations] vector[n_ages] tilt;
  array[n_populations] vector[n_years] kappa_specific;
  vector[n_populations] sigma_kappa_specific;
  vector[2 * spatial] tau_raw;
  matrix[n_populations * selecting, 2] field_raw = field_loose;
  // In its log, a small population's sigma has a long tail below the knee and a wall above. The worst of many
  // would hold up the fit, so above the knee each is then sampled as it is.
  vector[n_sigmas] sigma = append_row(sigma_knee .* log1p_exp(sigma_kneed), sigma_plain);
  real log_volume = -sum(log1p_exp(-sigma_kneed));
  // When nearly all populations share a state, the data bound an extreme eigenvector's coefficient on one
  // side only. On the other it has a power law's tail, along which tau closes on its limit. So it is
  // sampled through a sinh, and tau's logit about where that coefficient would put it.
  for (term in 1 : 2 * spatial) {
    vector[n_extreme] half_loose = field_loose[extreme, term] / 2;
    vector[n_extreme] coefficient = 2 * sinh(half_loose);
    real position = tau_loose[term] + log1p(dot_self(coefficient .* upper_end) / 3)
                    - log1p(dot_self(coefficient .* (1 - upper_end)) / 3);
    tau_raw[term] = inv_Phi(inv_logit(position));
    vector[n_extreme] log_centring
        = 0.25 * log1m((tau_lower + (tau_upper - tau_lower) * inv_logit(position)) * eigenvalues[extreme]);
    field_raw[extreme, term] = coefficient .* exp(log_centring);
    log_volume += sum(log(cosh(half_loose)) + log_centring) + 0.5 * square(tau_raw[term])
                  + log_inv_logit(position) + log1m_inv_logit(position);
  }
  {
    // Each age has its own normal equations. Alpha is eliminated, and then the specific loading.
    array[n_populations] vector[n_ages] by_common, by_own, overlap, own_precision, own_score;
    vector[n_ages] precision = rep_vector(inv_square(sigma_beta_loose), n_ages);
    vector[n_ages] score = common_mean * precision;
    for (i in 1 : n_populations) {
      by_common[i] = weight[i] * kappa_loose;
      by_own[i] = weight[i] * specific_loose[i];
      overlap[i] = weight[i] * (kappa_loose .* specific_loose[i]) - by_common[i] .* by_own[i] .* alpha_variance[i];
      own_precision[i] = weight[i] * square(specific_loose[i]) - square(by_own[i]) .* alpha_variance[i]
                         + 1 / loading_variance;
      own_score[i] = weighted[i] * specific_loose[i] + loading_mean / loading_variance;
      if (placing_common) {
        vector[n_ages] slope = overlap[i] ./ own_precision[i];
        precision += weight[i] * square(kappa_loose) - square(by_common[i]) .* alpha_variance[i]
                     - slope .* overlap[i];
        score += weighted[i] * kappa_loose - slope .* own_score[i];
      }
    }

    vector[n_ages] common = beta_white;
    if (placing_common) {
      common = score ./ precision + beta_white ./ sqrt(precision);
      log_volume += -0.5 * sum(log(precision));
    }
    real total = sum(common);
    beta_deviation = common / total - 1.0 / n_ages;
    kappa = kappa_loose * total;
    sigma_beta = sigma_beta_loose / abs(total);
    sigma_kappa = sigma_kappa_loose * abs(total);
    // The size is the loadings' length where the data fix their direction, and else their mean.
    real squared_size = (1 - common_known) * square(total) / n_ages + common_known * dot_self(common);
    // Unstandardised loadings trade size with their index along a hyperbola, so that is kept short.
    real size_precision = squared_size / square(sigma_beta_loose) + (placing_common ? 25 : 1000);
    log_volume += (n_years - n_ages - 1) * log(abs(total))
                  + normal_lpdf(0.5 * log(squared_size) | 0, inv_sqrt(size_precision));

    // A negative total would repeat every mode. It gets no mass, but a path that strays there does not diverge.
    log_volume += 250 * (total / abs(total) - 1);

    vector[n_populations] radius, cosine;
    for (i in 1 : n_populations) {
      vector[n_ages] own = (own_score[i] - overlap[i] .* common) ./ own_precision[i]
                           + loading_white[i] ./ sqrt(own_precision[i]);
      alpha[i] = alpha_centre[i] - (by_common[i] .* common + by_own[i] .* own) .* alpha_variance[i]
                 + alpha_white[i] .* sqrt(alpha_variance[i]);
      real length = sqrt(dot_self(own));
      real along = sum(own) / sqrt(n_ages);
      tilt[i] = (own - along / sqrt(n_ages)) / (length + along);
      kappa_specific[i] = specific_loose[i] * length;
      radius[i] = length;
      cosine[i] = along / length;
      log_volume += -0.5 * sum(log(own_precision[i]));
    }
    sigma_kappa_specific = sigma_specific_loose .* radius;
    // A radius lies about where that Gaussian would put it, given the direction.
    vector[n_populations] lead = 0.5 * loading_mean * sqrt(n_ages) * cosine;
    vector[n_populations] usual = lead + sqrt(square(lead) + n_ages * loading_variance);
    log_volume += (n_years - n_ages) * sum(log(radius)) - (n_ages - 1) * sum(log1p(cosine))
                  - 0.5 * (n_ages + 1 / loading_variance) * dot_self(log(radius ./ usual));

    // The prior of the mirror image over that of the loadings: see unit_loadings_tilt_lpdf.
    vector[n_populations] lean = 2 * beta_specific_mean * sqrt(n_ages) * cosine;
    if (n_spread == 1) {
      log_volume += sum(log1p_exp(-lean / square(beta_specific_spread[1])));
    } else {
      real level = 2 * beta_specific_spread[2] + 1 + n_ages * square(beta_specific_mean);
      log_volume += sum(log1p_exp((beta_specific_spread[1] + 0.5 * n_ages) * log((level - lean) ./ (level + lean))));
    }
  }
}
model {
  target += log_volume;
}
