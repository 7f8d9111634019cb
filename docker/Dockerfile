# Build from the checkout's root:  docker build -f docker/Dockerfile -t basix-hdiv-hier .
# On arm64, or to use the official DOLFINx:  --build-arg BASE=dolfinx/dolfinx:v0.11.0
ARG BASE=debian:trixie-slim
FROM ${BASE}

# The path of a CA bundle, mounted during the build, for networks that need one of their own.
ARG PIP_CERT
ENV PATH=/opt/venv/bin:${PATH}

COPY docker/requirements.txt /opt/basix-hdiv-hier/
RUN if python3 -c "import mpi4py.MPI, dolfinx" 2>/dev/null; then \
        python3 -m pip install --no-cache-dir scipy matplotlib tqdm; \
    else \
        apt-get update \
        && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
            ca-certificates python3-venv python3-dev gcc libc6-dev \
            libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1 \
        && rm -rf /var/lib/apt/lists/* \
        && python3 -m venv /opt/venv \
        && python3 -m pip install --no-cache-dir -r /opt/basix-hdiv-hier/requirements.txt; \
    fi

COPY pyproject.toml README.md LICENSE /opt/basix-hdiv-hier/
COPY basix_hdiv_hier /opt/basix-hdiv-hier/basix_hdiv_hier
COPY demos /opt/basix-hdiv-hier/demos
COPY docker/run-demos.sh /opt/basix-hdiv-hier/
RUN python3 -m pip install --no-cache-dir "/opt/basix-hdiv-hier[solvers]" \
    && chmod -R a+rX /opt/basix-hdiv-hier \
    && install -d -m 777 /data /data/output

# Any --user works, because the caches are under /tmp.
ENV HOME=/tmp OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
USER 1000:1000
WORKDIR /data
CMD ["hdiv-hier", "demo"]
