# NOT RUN: no test applies this sample. It was written from Envoy Gateway's API types.
#
# It assumes a Gateway "models" whose class uses the EnvoyProxy below, an HTTPRoute "models" that adds the
# upstream's key and has `timeouts: {request: 0s}`, and a Service "weir" for the port of --envoy-listen.
# The policy has no field for a token, so Envoy shows a client certificate.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyExtensionPolicy
metadata:
  name: weir
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: HTTPRoute, name: models}
  extProc:
    - backendRefs:
        - {name: weir, port: 8443}
      backendSettings:
        # Each request holds a stream until its reply ends.
        circuitBreaker: {maxParallelRequests: 20000, maxPendingRequests: 20000}
      failOpen: false
      messageTimeout: 70s
      processingMode:
        request: {body: FullDuplexStreamed, attributes: [source.address]}
        response: {body: FullDuplexStreamed}
      # Weir reads the claims of a SecurityPolicy's JWT provider if its name is "weir". That needs --envoy-delegate.
      metadata:
        accessibleNamespaces: [envoy.filters.http.jwt_authn]
---
apiVersion: gateway.networking.k8s.io/v1
kind: BackendTLSPolicy
metadata:
  name: weir
spec:
  targetRefs:
    - {group: "", kind: Service, name: weir}
  validation:
    hostname: weir
    caCertificateRefs:
      - {group: "", kind: ConfigMap, name: weir-ca}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyProxy
metadata:
  name: models
spec:
  backendTLS:
    clientCertificateRef: {kind: Secret, name: envoy-client-certificate}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: ClientTrafficPolicy
metadata:
  name: models
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: Gateway, name: models}
  timeout:
    # A model may think for minutes before it writes.
    http: {streamIdleTimeout: 900s}
