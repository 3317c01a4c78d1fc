<?xml version="1.0" encoding="utf-8"?>
<executable>
  <category>Segmentation.AtlasFusion batch</category>
  <title>Combine Segmentations (batch)</title>
  <description>Make one segmentation from several of the same scan.</description>
  <version>0.4.0</version>
  <license>Apache-2.0</license>
  <contributor>The AtlasFusion developers</contributor>
  <parameters>
    <label>Inputs and outputs</label>
    <description>Inputs and outputs</description>
    <image type="label" fileExtensions=".seg.nrrd">
      <name>segmentation1</name>
      <longflag>segmentation1</longflag>
      <label>Segmentation 1</label>
      <description>A segmentation or label map.</description>
      <channel>input</channel>
    </image>
    <image type="label" fileExtensions=".seg.nrrd">
      <name>segmentation2</name>
      <longflag>segmentation2</longflag>
      <label>Segmentation 2</label>
      <description>A segmentation or label map.</description>
      <channel>input</channel>
    </image>
    <image type="label" fileExtensions=".seg.nrrd">
      <name>segmentation3</name>
      <longflag>segmentation3</longflag>
      <label>Segmentation 3</label>
      <description>A segmentation or label map.</description>
      <channel>input</channel>
    </image>
    <image type="label" fileExtensions=".seg.nrrd">
      <name>segmentation4</name>
      <longflag>segmentation4</longflag>
      <label>Segmentation 4</label>
      <description>A segmentation or label map.</description>
      <channel>input</channel>
    </image>
    <image type="label" fileExtensions=".seg.nrrd">
      <name>segmentation5</name>
      <longflag>segmentation5</longflag>
      <label>Segmentation 5</label>
      <description>A segmentation or label map.</description>
      <channel>input</channel>
    </image>
    <directory>
      <name>segmentations</name>
      <longflag>segmentations</longflag>
      <label>Or: folder</label>
      <description>Combine every segmentation in this folder too.</description>
      <channel>input</channel>
    </directory>
    <image>
      <name>reference</name>
      <longflag>reference</longflag>
      <label>Scan</label>
      <description>Optional. The result then lies on its grid.</description>
      <channel>input</channel>
    </image>
    <string>
      <name>weights</name>
      <longflag>weights</longflag>
      <label>Weights</label>
      <description>Optional. One positive number per input, as in 1, 1, 2.</description>
    </string>
    <image type="label" fileExtensions=".seg.nrrd">
      <name>labels</name>
      <longflag>labels</longflag>
      <label>Output segmentation</label>
      <description>The consensus.</description>
      <channel>output</channel>
    </image>
    <directory>
      <name>output</name>
      <longflag>output</longflag>
      <label>Output folder</label>
      <description>Gets labels, confidence maps, volumes and a report.</description>
      <channel>input</channel>
    </directory>
    <string-enumeration>
      <name>method</name>
      <longflag>method</longflag>
      <label>Method</label>
      <description>Shape-based averaging, voting, or STAPLE.</description>
      <default>shape</default>
      <element>shape</element>
      <element>vote</element>
      <element>staple</element>
    </string-enumeration>
  </parameters>
  <parameters advanced="true">
    <label>Advanced</label>
    <description>Advanced</description>
    <string-enumeration>
      <name>average</name>
      <longflag>average</longflag>
      <label>Average</label>
      <description>How shape-based averaging averages distances. The trimmed mean and the median resist an outlying input.</description>
      <default>mean</default>
      <element>mean</element>
      <element>trimmed</element>
      <element>median</element>
    </string-enumeration>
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
