# Every engine writes its decision log here, under file names that no other uses.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: couponry-decisions
spec:
  accessModes: [ReadWriteMany]  # add a storageClassName if the default class lacks this mode
  resources:
    requests: {storage: 100Gi}
