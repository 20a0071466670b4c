/* The Kenya model's objective and gradient, with one RK4 step an interval and the adjoint written
   by hand. Four scenarios share each vector. This is the limit that the package is held against. */

typedef double lanes __attribute__((vector_size(32), aligned(8)));

enum { S_H, E_H, I_H, R_H, S_V, E_V, I_V, STATES };
enum { NETS, TREATMENT, SPRAY, IPTP, CONTROLS };

/* In the order of `_PARAMETERS` in limit.py. */
typedef struct {
    lanes Lambda_h, Lambda_v, beta, lambda_, epsilon, phi, pregnant_share, alpha_h, alpha_v, mu_h,
        mu_v, b, tau, delta_h, psi, kill_nets, kill_spray, w_vectors, w_infected, w_exposed,
        w[CONTROLS];
} parameters;

/* The rates that the controls set. Their derivatives are gathered in the same form. */
typedef struct { lanes to_human, to_vector, cure, death; } rates;

static const double SHARE[4] = {0, 0.5, 0.5, 1}, WEIGHT[4] = {1. / 6, 1. / 3, 1. / 3, 1. / 6};

static inline rates rates_of(const lanes *u, const parameters *p) {
    lanes contact = p->epsilon * p->phi;
    return (rates){
        (1 - u[NETS] + (1 - u[IPTP]) / p->pregnant_share) * p->beta * contact,
        (1 - u[NETS]) * p->lambda_ * contact,
        p->b + p->tau * u[TREATMENT],
        p->mu_v + p->kill_nets * u[NETS] + p->kill_spray * u[SPRAY],
    };
}

static inline lanes field(const lanes *x, rates r, const parameters *p, lanes *slope) {
    lanes per_head = 1 / (x[S_H] + x[E_H] + x[I_H] + x[R_H]);
    lanes new_h = r.to_human * per_head * x[I_V] * x[S_H];
    lanes new_v = r.to_vector * per_head * x[I_H] * x[S_V];
    slope[S_H] = p->Lambda_h + p->psi * x[R_H] - new_h - p->mu_h * x[S_H];
    slope[E_H] = new_h - (p->alpha_h + p->mu_h) * x[E_H];
    slope[I_H] = p->alpha_h * x[E_H] - (r.cure + p->delta_h + p->mu_h) * x[I_H];
    slope[R_H] = r.cure * x[I_H] - (p->psi + p->mu_h) * x[R_H];
    slope[S_V] = p->Lambda_v - new_v - r.death * x[S_V];
    slope[E_V] = new_v - (p->alpha_v + r.death) * x[E_V];
    slope[I_V] = p->alpha_v * x[E_V] - r.death * x[I_V];
    return p->w_vectors * (x[S_V] + x[E_V] + x[I_V]) + p->w_infected * x[I_H]
         + p->w_exposed * x[E_H];
}

/* The transpose of `field`'s derivative, on prices `a` for the slopes and `c` for the cost. */
static inline void pull_back(const lanes *x, rates r, const parameters *p, const lanes *a,
                             double c, lanes *out, rates *by) {
    lanes per_head = 1 / (x[S_H] + x[E_H] + x[I_H] + x[R_H]);
    lanes h = (a[E_H] - a[S_H]) * per_head, v = (a[E_V] - a[S_V]) * per_head;
    lanes by_h = h * x[I_V] * x[S_H], by_v = v * x[I_H] * x[S_V];
    lanes crowd = -(by_h * r.to_human + by_v * r.to_vector) * per_head, swarm = c * p->w_vectors;
    out[S_H] = crowd + h * r.to_human * x[I_V] - p->mu_h * a[S_H];
    out[E_H] = crowd + p->alpha_h * (a[I_H] - a[E_H]) - p->mu_h * a[E_H] + c * p->w_exposed;
    out[I_H] = crowd + v * r.to_vector * x[S_V] + r.cure * (a[R_H] - a[I_H])
             - (p->delta_h + p->mu_h) * a[I_H] + c * p->w_infected;
    out[R_H] = crowd + p->psi * (a[S_H] - a[R_H]) - p->mu_h * a[R_H];
    out[S_V] = swarm + v * r.to_vector * x[I_H] - r.death * a[S_V];
    out[E_V] = swarm + p->alpha_v * (a[I_V] - a[E_V]) - r.death * a[E_V];
    out[I_V] = swarm + h * r.to_human * x[S_H] - r.death * a[I_V];
    by->to_human += by_h;
    by->to_vector += by_v;
    by->cure += (a[R_H] - a[I_H]) * x[I_H];
    by->death -= a[S_V] * x[S_V] + a[E_V] * x[E_V] + a[I_V] * x[I_V];
}

static lanes one_group(int intervals, double length, const double *start, const parameters *p,
                       const lanes (*u)[CONTROLS], lanes (*gradient)[CONTROLS]) {
    lanes stages[intervals][4][STATES], x[STATES], cost = {0}, costate[STATES] = {0};
    for (int i = 0; i < STATES; i++) x[i] = cost + start[i];
    for (int k = 0; k < intervals; k++) {
        rates r = rates_of(u[k], p);
        lanes slope[STATES] = {0}, sum[STATES] = {0};
        for (int s = 0; s < 4; s++) {
            for (int i = 0; i < STATES; i++) stages[k][s][i] = x[i] + SHARE[s] * length * slope[i];
            cost += WEIGHT[s] * length * field(stages[k][s], r, p, slope);
            for (int i = 0; i < STATES; i++) sum[i] += WEIGHT[s] * slope[i];
        }
        for (int i = 0; i < STATES; i++) x[i] += length * sum[i];
        for (int j = 0; j < CONTROLS; j++) cost += length / 2 * p->w[j] * u[k][j] * u[k][j];
    }
    for (int k = intervals - 1; k >= 0; k--) {
        rates r = rates_of(u[k], p), by = {0};
        lanes price[STATES], out[STATES] = {0}, sum[STATES] = {0};
        for (int s = 3; s >= 0; s--) {
            for (int i = 0; i < STATES; i++)
                price[i] = length * (WEIGHT[s] * costate[i] + SHARE[(s + 1) % 4] * out[i]);
            pull_back(stages[k][s], r, p, price, WEIGHT[s] * length, out, &by);
            for (int i = 0; i < STATES; i++) sum[i] += out[i];
        }
        for (int i = 0; i < STATES; i++) costate[i] += sum[i];
        lanes contact = p->epsilon * p->phi, human = by.to_human * p->beta * contact;
        gradient[k][NETS] = p->kill_nets * by.death - human - by.to_vector * p->lambda_ * contact;
        gradient[k][TREATMENT] = p->tau * by.cure;
        gradient[k][SPRAY] = p->kill_spray * by.death;
        gradient[k][IPTP] = -human / p->pregnant_share;
        for (int j = 0; j < CONTROLS; j++) gradient[k][j] += length * p->w[j] * u[k][j];
    }
    return cost;
}

void objective_and_gradient(int groups, int intervals, double length, const double *start,
                            const parameters *p, const lanes (*u)[CONTROLS], lanes *objective,
                            lanes (*gradient)[CONTROLS]) {
    for (int g = 0; g < groups; g++)
        objective[g] = one_group(intervals, length, start, p + g, u + g * intervals,
                                 gradient + g * intervals);
}
