# One image runs any node. Build it from the project's root:
#
#   docker build -f services/Dockerfile -t tieline .
FROM python:3.11-slim

# numba recompiles a kernel whose cached copy is stale. Where it cannot write to its own folder, as on a
# read-only file system, it turns to XDG_CACHE_HOME; /dev/shm is writable even there.
# It also recompiles what was compiled for another model of processor, unless that is `generic`.
ENV PIP_NO_CACHE_DIR=1 \
    PIP_ROOT_USER_ACTION=ignore \
    PYTHONUNBUFFERED=1 \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    MALLOC_ARENA_MAX=1 \
    NUMBA_CACHE_DIR=/var/cache/tieline \
    NUMBA_CPU_NAME=generic \
    XDG_CACHE_HOME=/dev/shm/cache

# A new volume takes its owner from the folder on which it is first mounted.
RUN useradd --uid 10001 --no-create-home tieline \
 && install -d -o tieline -g tieline /var/cache/tieline /data \
    /volumes/area-1 /volumes/area-2 /volumes/area-3 /volumes/area-4 /volumes/coordinator /volumes/demo

COPY requirements.txt /opt/tieline/
# The image has no compiler. Every pin has a wheel for x86-64 and for ARM, as scripts/check-wheels shows.
RUN pip install --only-binary=:all: -r /opt/tieline/requirements.txt

COPY . /opt/tieline/
RUN chmod -R a+rX /opt/tieline && pip install --no-deps /opt/tieline

USER 10001
WORKDIR /data
# Open to every user, since numba reads no cache that it could not write to and `--user` may name any.
RUN python -c "from tieline.api import warm_up; warm_up()" && chmod -R a+rwX /var/cache/tieline

EXPOSE 8000
CMD ["tieline-area", "/data"]
