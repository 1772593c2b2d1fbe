"""The paper's dense equations and a simulation that sends pilots, sharing no code with cfenv."""

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import brentq

from tests.support import complex_normal


def hermitian(matrix):
    return matrix.conj().swapaxes(-1, -2)


def pseudo_inverse(matrix):
    """Scaled to a unit diagonal first, so that the threshold is relative to each link."""
    scale = np.sqrt(abs(np.diag(matrix)))
    scale[scale < 1e-12 * max(scale.max(), 1e-100)] = np.inf
    outer = np.outer(scale, scale)
    return np.linalg.pinv(matrix / outer, rtol=1e-11, hermitian=True) / outer


class Paper:
    """The paper's quantities for one network, under its own names."""

    def __init__(self, network):
        self.network = network
        self.M, self.K, self.L, self.N = network.shape
        self.R, self.mu = network.correlation, network.weights
        self.P = [np.flatnonzero(network.pilots == pilot) for pilot in network.pilots]
        self.tau_p = self.N * len(set(network.pilots))
        self.prelog = 1 - self.tau_p / network.coherence_length
        self.F_tilde = [np.kron(F.T, np.eye(self.L)) for F in network.pilot_precoders]

    def block(self, matrix, n, i):
        return matrix[n * self.L : (n + 1) * self.L, i * self.L : (i + 1) * self.L]

    def entries(self, rule, size=None):
        size = size or self.N
        return np.array([[rule(a, b) for b in range(size)] for a in range(size)])

    def estimator(self, m, k):
        """R F̃ᴴ Ψ⁻¹."""
        F, R = self.F_tilde, self.R[m]
        psi = sum(self.tau_p * F[j] @ R[j] @ hermitian(F[j]) for j in self.P[k])
        return R[k] @ hermitian(F[k]) @ np.linalg.inv(psi + np.eye(len(psi)))

    def Xi(self, m, k, j):
        return self.tau_p * self.estimator(m, j) @ self.F_tilde[k] @ self.R[m, k]

    def C(self, m, k):
        return self.R[m, k] - self.Xi(m, k, k)

    def C_prime(self, m, k, F_bar):
        C = self.C(m, k)
        pairs = [(a, b) for a in range(self.N) for b in range(self.N)]
        return sum(F_bar[a, b] * self.block(C, a, b) for a, b in pairs)

    def Lambda(self, m, k, j):
        Xi = self.Xi(m, k, j) * (j in self.P[k])
        return self.entries(lambda n, i: np.trace(self.block(Xi, i, n)))

    def Gamma(self, m, k, j, F_bar):
        R_hat, R = self.Xi(m, k, k), self.R[m, j]
        return self.entries(
            lambda n, n2: sum(
                F_bar[i2, i] * np.trace(self.block(R, i2, i) @ self.block(R_hat, n2, n))
                for i in range(self.N)
                for i2 in range(self.N)
            )
        )

    def mr_second_moment(self, k, j, F_bar):
        """E{G_kj F̄ G_kjᴴ}, MN×MN: Theorem 2, with Γ⁽²⁾ from Isserlis' theorem."""
        mean = np.vstack([self.Lambda(m, k, j) for m in range(self.M)])
        local = block_diag(*(self.Gamma(m, k, j, F_bar) for m in range(self.M)))
        return local + mean @ F_bar @ hermitian(mean)

    def lsfd(self, mean, total, F):
        """The optimal A and its MSE matrix E, from E{G_kk} and the whole covariance."""
        A = pseudo_inverse(total) @ mean @ F
        return A, np.eye(self.N) - hermitian(mean @ F) @ A

    def se(self, errors):
        return np.array([-self.prelog * np.log2(np.linalg.det(E).real) for E in errors])

    def mr(self, F):
        """The SE, and Theorem 4's update."""
        As, Es, Zs = [], [], []
        for k in range(self.K):
            Z = [self.Lambda(m, k, k) for m in range(self.M)]
            total = sum(self.mr_second_moment(k, j, F[j] @ hermitian(F[j])) for j in range(self.K))
            A, E = self.lsfd(np.vstack(Z), total + block_diag(*Z), F[k])
            As.append(A), Es.append(E), Zs.append(np.vstack(Z))
        A_bar = [
            mu * A @ np.linalg.inv(E) @ hermitian(A)
            for mu, A, E in zip(self.mu, As, Es, strict=True)
        ]
        unit = np.eye(self.N)

        def T(k):
            return self.entries(
                lambda i, n: sum(
                    np.trace(A_bar[j] @ self.mr_second_moment(j, k, np.outer(unit[n], unit[i])))
                    for j in range(self.K)
                )
            )

        def update():
            B = [
                self.mu[k] * hermitian(Zs[k]) @ As[k] @ np.linalg.inv(Es[k]) for k in range(self.K)
            ]
            return np.array([self.bisect(T(k), B[k], k) for k in range(self.K)])

        return self.se(Es), update

    def centralized(self, H_hat, F):
        """The SE of Corollary 2, and Theorem 1's update."""
        H = [np.vstack(H_hat[:, k]) for k in range(self.K)]
        signal = [H[k] @ F[k] for k in range(self.K)]
        Q = np.eye(self.M * self.L) + sum(
            signal[k] @ hermitian(signal[k])
            + block_diag(*(self.C_prime(m, k, F[k] @ hermitian(F[k])) for m in range(self.M)))
            for k in range(self.K)
        )
        W = [
            np.eye(self.N) + hermitian(s) @ np.linalg.solve(Q - s @ hermitian(s), s) for s in signal
        ]
        V = [np.linalg.solve(Q, s) for s in signal]
        V_bar = sum(self.mu[k] * V[k] @ W[k] @ hermitian(V[k]) for k in range(self.K))

        def T(k):
            C = [self.C(m, k) for m in range(self.M)]
            return hermitian(H[k]) @ V_bar @ H[k] + self.entries(
                lambda i, n: np.trace(V_bar @ block_diag(*(self.block(c, n, i) for c in C)))
            )

        def update():
            B = [self.mu[k] * hermitian(H[k]) @ V[k] @ W[k] for k in range(self.K)]
            return np.array([self.bisect(T(k), B[k], k) for k in range(self.K)])

        return self.se(np.linalg.inv(W)), update

    def bisect(self, T, B, k):
        def F(multiplier):
            return np.linalg.solve(T + multiplier * np.eye(self.N), B)

        def excess(multiplier):
            return np.linalg.norm(F(multiplier)) ** 2 - self.network.max_power[k]

        return F(0 if excess(0) <= 0 else brentq(excess, 0, 1e9, xtol=1e-14, rtol=1e-14))

    def send_pilots(self, blocks, seed):
        """True channels and MMSE estimates, (blocks, M, K, L, N), from transmitted pilots."""
        rng = np.random.default_rng(seed)
        values, vectors = np.linalg.eigh(self.R)
        white = complex_normal(rng, blocks, self.M, self.K, self.L * self.N)
        h = np.einsum("mkij,smkj->smki", vectors * np.sqrt(values.clip(min=0))[..., None, :], white)
        H = h.reshape(blocks, self.M, self.K, self.N, self.L).swapaxes(-1, -2)
        book = np.fft.fft(np.eye(self.tau_p))
        Phi = [book[:, g * self.N : (g + 1) * self.N] for g in self.network.groups]
        Y = complex_normal(rng, blocks, self.M, self.L, self.tau_p)
        for k in range(self.K):
            Y += H[:, :, k] @ (self.network.pilot_precoders[k] @ Phi[k].T)
        H_hat = np.empty_like(H)
        for k in range(self.K):
            y = (Y @ Phi[k].conj()).swapaxes(-1, -2).reshape(blocks, self.M, -1)
            for m in range(self.M):
                h_hat = y[:, m] @ self.estimator(m, k).T
                H_hat[:, m, k] = h_hat.reshape(blocks, self.N, self.L).swapaxes(-1, -2)
        return H, H_hat

    def simulate_lsfd(self, F, mmse=False, blocks=40_000, seed=0):
        """The SE of Corollary 5 from sampled moments, with the paper's own combiners."""
        H, H_hat = self.send_pilots(blocks, seed)
        V = H_hat
        if mmse:
            F_bar = F @ hermitian(F)
            errors = [
                sum(self.C_prime(m, k, F_bar[k]) for k in range(self.K)) for m in range(self.M)
            ]
            Q = (H_hat @ F_bar @ hermitian(H_hat)).sum(2) + np.array(errors) + np.eye(self.L)
            V = np.linalg.solve(Q[:, :, None], H_hat @ F)
        sent = np.concatenate([H[:, :, j] @ F[j] for j in range(self.K)], -1)
        Es = []
        for k in range(self.K):
            V_h = hermitian(V[:, :, k])
            G = (V_h @ sent).reshape(blocks, self.M * self.N, -1)
            S = block_diag(*(V_h @ V[:, :, k]).mean(0))
            total = np.einsum("sij,skj->ik", G, G.conj(), optimize=True) / blocks + S
            Es.append(self.lsfd(np.vstack((V_h @ H[:, :, k]).mean(0)), total, F[k])[1])
        return self.se(Es)
