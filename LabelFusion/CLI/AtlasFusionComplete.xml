<?xml version="1.0" encoding="utf-8"?>
<executable>
  <category>Segmentation.AtlasFusion batch</category>
  <title>Complete Tracing (batch)</title>
  <description>Fill in the slices that a tracing leaves out, by following the image. What was drawn stays.</description>
  <version>0.4.0</version>
  <license>Apache-2.0</license>
  <contributor>The AtlasFusion developers</contributor>
  <parameters>
    <label>Inputs and outputs</label>
    <description>Inputs and outputs</description>
    <image>
      <name>scan</name>
      <longflag>scan</longflag>
      <label>Scan</label>
      <description>The scan that was traced.</description>
      <channel>input</channel>
    </image>
    <image type="label" fileExtensions=".seg.nrrd">
      <name>tracing</name>
      <longflag>tracing</longflag>
      <label>Tracing</label>
      <description>Its labels on some slices.</description>
      <channel>input</channel>
    </image>
    <image type="label" fileExtensions=".seg.nrrd" reference="scan">
      <name>labels</name>
      <longflag>labels</longflag>
      <label>Output segmentation</label>
      <description>The completed tracing.</description>
      <channel>output</channel>
    </image>
    <directory>
      <name>output</name>
      <longflag>output</longflag>
      <label>Output folder</label>
      <description>Gets labels, confidence maps, volumes and a report.</description>
      <channel>input</channel>
    </directory>
    <directory>
      <name>atlases</name>
      <longflag>atlases</longflag>
      <label>Atlas library</label>
      <description>Optional. It helps, also beyond the traced slices.</description>
      <channel>input</channel>
    </directory>
    <image type="label" fileExtensions=".seg.nrrd">
      <name>original</name>
      <longflag>original</longflag>
      <label>Original</label>
      <description>Optional. The result that the tracing corrects.</description>
      <channel>input</channel>
    </image>
  </parameters>
  <parameters advanced="true">
    <label>Advanced</label>
    <description>Advanced</description>
    <integer>
      <name>threads</name>
      <longflag>threads</longflag>
      <label>Threads</label>
      <description>Cores to use; 0 means all. It never changes the result.</description>
      <default>0</default>
      <constraints>
        <minimum>0</minimum>
        <maximum>1024</maximum>
        <step>1</step>
      </constraints>
    </integer>
    <string-enumeration>
      <name>kernels</name>
      <longflag>kernels</longflag>
      <label>Kernels</label>
      <description>numba registers and fuses with compiled code. numpy needs only what Slicer ships: it is several times slower, and registers with SimpleITK, so its labels differ. auto takes numba if it is installed.</description>
      <default>auto</default>
      <element>auto</element>
      <element>numba</element>
      <element>numpy</element>
    </string-enumeration>
    <string>
      <name>export</name>
      <longflag>export</longflag>
      <label>Export</label>
      <description>Optional. Any of rtstruct, seg, masks, stl, into the output folder. The first two need scans that are DICOM folders.</description>
    </string>
  </parameters>
</executable>
