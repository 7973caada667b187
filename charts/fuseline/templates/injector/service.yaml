apiVersion: v1
kind: Service
metadata:
  {{- include "fuseline.injector.metadata" . | nindent 2 }}
spec:
  selector:
    {{- include "fuseline.injector.selector" . | nindent 4 }}
  ports:
    - {name: https, port: {{ .Values.injector.servicePort }}, targetPort: https, protocol: TCP}
