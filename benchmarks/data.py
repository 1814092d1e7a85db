"""Matrices of the kinds that people have. Real ones come from installed packages.

Each function returns A and b.
"""

import numpy as np
import scipy.sparse

Data = tuple[np.ndarray, np.ndarray]


def _observed(rng: np.random.Generator, A: np.ndarray, nonzeros: int, snr: float) -> np.ndarray:
    truth = np.zeros(A.shape[1])
    truth[rng.permutation(truth.size)[:nonzeros]] = rng.standard_normal(nonzeros)
    clean, noise = A @ truth, rng.standard_normal(A.shape[0])
    return clean + noise * np.linalg.norm(clean) / (snr * np.linalg.norm(noise))


def correlated(m: int, n: int, rho: float, nonzeros: int = 50, seed: int = 0) -> Data:
    """Gaussian columns whose neighbours have correlation rho, with noise a third of the signal."""
    rng = np.random.default_rng(seed)
    columns = rng.standard_normal((n, m))
    for j in range(1, n):
        columns[j] = rho * columns[j - 1] + (1 - rho**2) ** 0.5 * columns[j]
    A = np.ascontiguousarray(columns.T)
    return A, _observed(rng, A, nonzeros, snr=3)


def polynomial(table: str, degree: int) -> Data:
    """Standardised products of the features of one of scikit-learn's tables, and its labels."""
    from sklearn import datasets
    from sklearn.preprocessing import PolynomialFeatures, scale

    features, labels = getattr(datasets, f"load_{table}")(return_X_y=True)
    products = PolynomialFeatures(degree, include_bias=False).fit_transform(scale(features))
    return np.ascontiguousarray(scale(products)), labels - labels.mean()


def word_counts(m: int = 10_000, n: int = 50_000, words: int = 80, seed: int = 0) -> Data:
    """Documents drawn by Zipf's law, as a sparse matrix with unit columns."""
    rng, frequency = np.random.default_rng(seed), 1 / np.arange(1, n + 1)
    entries = (
        np.repeat(np.arange(m), words),
        rng.choice(n, m * words, p=frequency / frequency.sum()),
    )
    A = scipy.sparse.csc_array(
        (np.ones(m * words), tuple(e.astype(np.int32) for e in entries)), (m, n)
    )
    lengths = np.sqrt((A * A).sum(0))
    A = scipy.sparse.csc_array(A * (1 / np.where(lengths > 0, lengths, 1)))
    return A, _observed(rng, A, 200, snr=10)


def sparse_rows(rng: np.random.Generator, n: int, sparsities: np.ndarray) -> np.ndarray:
    """Gaussian signals with these numbers of nonzeros."""
    ranks = rng.permuted(np.tile(np.arange(n), (len(sparsities), 1)), axis=1)
    return rng.standard_normal(ranks.shape) * (ranks < sparsities[:, None])


def patches(side: int, count: int, seed: int, centred: bool = False) -> np.ndarray:
    """Patches of a photograph, as rows of unit length."""
    import pywt.data

    rng, image = np.random.default_rng(seed), pywt.data.camera() + 1.0
    windows = np.lib.stride_tricks.sliding_window_view(image, (side, side))
    rows = windows[tuple(rng.integers(0, len(windows), (2, count)))].reshape(count, -1)
    rows = rows - centred * rows.mean(1, keepdims=True)
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)


def patch_dictionary(side: int = 16, atoms: int = 4000, seed: int = 0) -> Data:
    """All-positive, nearly parallel columns, and another patch."""
    return np.ascontiguousarray(patches(side, atoms, seed).T), patches(side, 1, seed + 1)[0]


def coil_scan(seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A photograph, 8 smooth sensitivities round it, and a mask that is denser near the centre."""
    import pywt.data

    image = pywt.data.camera()[:460:2, :360:2] / 255
    u, v = np.meshgrid(*(np.linspace(-1, 1, side) for side in image.shape), indexing="ij")
    angles = np.arange(8)[:, None, None] * np.pi / 4
    distances = (u - np.cos(angles)) ** 2 + (v - np.sin(angles)) ** 2
    maps = np.exp(-distances + 1j * (angles + u * np.sin(angles)))
    mask = np.random.default_rng(seed).random(image.shape) < 0.12 / (np.hypot(u, v) + 0.05)
    return image, maps / np.linalg.norm(maps, axis=0), mask


def random_walk(n: int, seed: int = 0) -> np.ndarray:
    """A series like the logarithm of a price."""
    return 7 + np.cumsum(0.012 * np.random.default_rng(seed).standard_normal(n))


def neighbour_graph(n: int, dimensions: int = 2, neighbours: int = 8, seed: int = 0) -> Data:
    """The incidence matrix of random points and their nearest neighbours, and noisy labels."""
    from scipy.spatial import KDTree

    rng = np.random.default_rng(seed)
    points = rng.random((n, dimensions))
    nearest = KDTree(points).query(points, neighbours + 1)[1]
    pairs = np.column_stack([np.repeat(nearest[:, 0], neighbours), nearest[:, 1:].ravel()])
    edges = np.unique(np.sort(pairs), axis=0)
    entries = np.repeat(np.arange(len(edges)), 2), edges.ravel()
    D = scipy.sparse.csr_array((np.tile([1.0, -1.0], len(edges)), entries), (len(edges), n))
    labels = (points[:, 0] > 0.5) + 2 * (np.linalg.norm(points[:, :2] - 0.3, axis=1) < 0.2)
    return D, labels + 0.3 * rng.standard_normal(n)
