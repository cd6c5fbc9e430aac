// The change of variables in which stanmort's engine samples. No model program needs it.

/** A diagonal plus low-rank linear map, learnt from earlier draws. Its Jacobian is constant. */
vector stretch(vector white, data vector spread, data matrix outward, data matrix inward) {
  if (cols(inward) == 0) {
    return spread .* white;
  }
  return spread .* (white + outward * (inward' * white));
}

/** The product of `placed` and a factor with dense columns for the shared parameters and a block per group. */
vector factor_times(vector placed, data matrix shared_factor, data array[] matrix local_factor) {
  int n_shared = cols(shared_factor);
  vector[rows(placed)] latent = shared_factor * head(placed, n_shared);
  for (group in 1 : size(local_factor)) {
    int n_members = rows(local_factor[group]);
    int first = n_shared + (group - 1) * n_members + 1;
    int last = first + n_members - 1;
    latent[first : last] = latent[first : last] + local_factor[group] * placed[first : last];
  }
  return latent;
}

/**
 * Moves from the centre for (log scales, shared parameters, each group's parameters, the rest).
 * The shared and group parameters are placed by their Gaussian approximation given the scales.
 */
vector unwhiten(vector white, data matrix scale_factor, data matrix shared_factor,
                data array[] matrix local_factor, data matrix shares, data matrix pulls) {
  int n_scales = cols(shares);
  int n_latent = rows(shared_factor);
  vector[rows(white)] moves = white;
  vector[n_latent] placed = segment(white, n_scales + 1, n_latent);
  if (n_scales > 0) {
    vector[n_scales] shift = scale_factor * head(white, n_scales);
    vector[n_scales] change = expm1(-2 * shift);
    vector[n_latent] precision = 1 + shares * change;
    placed = (pulls * change) ./ precision + placed ./ sqrt(precision);
    moves[1 : n_scales] = shift;
  }
  moves[(n_scales + 1) : (n_scales + n_latent)] = factor_times(placed, shared_factor, local_factor);
  return moves;
}

/** The same with no groups, placing the parameters between each two `edges` given those before them. */
vector unwhiten_in_stages(vector white, data matrix scale_factor, data matrix blocks, data matrix links,
                          data array[] int edges, data matrix shares, data matrix pulls) {
  int n_scales = cols(shares);
  int n_latent = rows(blocks);
  vector[n_scales] shift = scale_factor * head(white, n_scales);
  vector[n_scales] change = expm1(-2 * shift);
  vector[n_latent] precision = 1 + shares * change;
  vector[n_latent] placed = (pulls * change) ./ precision
                            + segment(white, n_scales + 1, n_latent) ./ sqrt(precision);
  vector[rows(white)] moves = white;
  moves[1 : n_scales] = shift;
  for (stage in 2 : size(edges)) {
    int first = edges[stage - 1] + 1;
    int last = edges[stage];
    if (first > 1) {
      placed[first : last] = placed[first : last] + links[first : last, 1 : (first - 1)]
                                                    * head(placed, first - 1) ./ precision[first : last];
    }
    moves[(n_scales + first) : (n_scales + last)] = blocks[first : last, first : last] * placed[first : last];
  }
  return moves;
}

/** The log Jacobian determinant of either map, up to a constant. */
real unwhiten_log_volume(vector white, data matrix scale_factor, data matrix shares) {
  if (cols(shares) == 0) {
    return 0;
  }
  return -0.5 * sum(log(1 + shares * expm1(-2 * (scale_factor * head(white, cols(shares))))));
}

/** The product of `x` and a matrix: the rows of `top`, then rows whose few `entries` stand in `columns`. */
vector sparse_times(vector x, data matrix top, data matrix entries, data array[,] int columns) {
  vector[rows(entries)] rest = rep_vector(0, rows(entries));
  for (k in 1 : cols(entries)) {
    rest += entries[ : , k] .* x[columns[k]];
  }
  return append_row(top * x, rest);
}

/**
 * `unwhiten`, with its log Jacobian determinant appended, where each group follows few of the scales.
 * Its cost grows with the number of groups, where that of `unwhiten` grows with the square.
 */
vector unwhiten_groups(vector white, data matrix scale_factor, data matrix shared_factor,
                       data array[] matrix local_factor, data matrix shares, data matrix pulls,
                       data matrix local_shares, data matrix local_pulls, data array[,] int followed) {
  int n_scales = cols(shares);
  int n_latent = rows(shared_factor);
  vector[n_scales] shift = scale_factor * head(white, n_scales);
  vector[n_scales] change = expm1(-2 * shift);
  vector[n_latent] precision = 1 + sparse_times(change, shares, local_shares, followed);
  vector[n_latent] placed = sparse_times(change, pulls, local_pulls, followed) ./ precision
                            + segment(white, n_scales + 1, n_latent) ./ sqrt(precision);
  vector[rows(white)] moves = white;
  moves[1 : n_scales] = shift;
  moves[(n_scales + 1) : (n_scales + n_latent)] = factor_times(placed, shared_factor, local_factor);
  return append_row(moves, -0.5 * sum(log(precision)));
}
