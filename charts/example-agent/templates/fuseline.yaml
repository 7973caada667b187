{{ include "fuseline.objects" .Subcharts.fuseline }}
