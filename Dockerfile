# UNTESTED: written without a Docker engine to build it on.
FROM python:3.11-slim AS build
RUN apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev
WORKDIR /source
COPY . .
RUN python -m venv /opt/tao && /opt/tao/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11-slim
COPY --from=build /opt/tao /opt/tao
# The extensions must load here, where there is no compiler.
RUN /opt/tao/bin/tao --version | grep -F '(compiled)'
RUN useradd --uid 10001 --create-home tao
USER 10001
WORKDIR /home/tao
# A node refuses these addresses until the cluster has a token, or it is given --allow-anonymous.
ENV PATH=/opt/tao/bin:$PATH TAO_LISTEN=0.0.0.0:9090 TAO_HTTP=0.0.0.0:8080 TAO_LOG_FORMAT=json
EXPOSE 9090 8080
ENTRYPOINT ["tao"]
CMD ["serve"]
