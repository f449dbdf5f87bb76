FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY fedknn fedknn
COPY site_agent site_agent
COPY coordinator coordinator
# Such as [private,postgres,web]
ARG EXTRAS=""
RUN python -m venv /opt/fedknn && /opt/fedknn/bin/pip install --no-cache-dir --constraint constraints.txt ".$EXTRAS"
# The code suits this machine's processor. On another kind, an agent compiles its own as it starts.
RUN /opt/fedknn/bin/python -P -c "from site_agent.search import compiling; compiling.wait()" \
    && chmod -R a+rX /opt/fedknn/lib/*/site-packages/site_agent/search/kernels
FROM python:3.11-slim
COPY --from=build /opt/fedknn /opt/fedknn
COPY examples/compose/prepare.py /opt/prepare.py
# A new volume takes its owner from the folder that it is first mounted on.
RUN useradd --uid 10001 --create-home fedknn \
    && install -d -o fedknn -m 700 /member /members/coordinator /members/north /members/south /members/east
ENV PATH=/opt/fedknn/bin:$PATH
USER 10001
WORKDIR /member
CMD ["site-agent", "serve"]
